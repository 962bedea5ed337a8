// A plugin that has Yarn write what it adds to packages into the folder that it runs in.
module.exports = {
  name: 'mochi',
  async factory(require) {
    const { structUtils } = require('@yarnpkg/core'), { hooks } = require('@yarnpkg/plugin-compat').default
    const fs = require('fs'), extensions = []
    await hooks.registerPackageExtensions(null, (descriptor, added) => extensions.push([structUtils.stringifyDescriptor(descriptor), added]))
    for (const name of process.env.MOCHI_PATCHED.split(' ')) {
      fs.writeFileSync(`${name}.patch`, await hooks.getBuiltinPatch(null, `compat/${name}`) ?? '')
    }
    fs.writeFileSync('extensions.json', JSON.stringify(extensions))
    process.exit(0)
  },
}
