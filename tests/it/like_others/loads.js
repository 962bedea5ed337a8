// Prints what Node would load for each dependency of each package that the projects reach: a hash
// of its files, after a hash of the asker's. Paths are left out, since installers may differ there.
const fs = require('fs'), path = require('path'), crypto = require('crypto')
const root = process.cwd(), lines = new Set(), names = new Map(), seen = new Set()
const manifest = folder => { try { return JSON.parse(fs.readFileSync(folder + '/package.json')) } catch { return {} } }
const isSource = folder => !path.relative(root, folder).includes('node_modules')

function digest(folder, hash) {
  for (const entry of fs.readdirSync(folder, { withFileTypes: true }).sort((a, b) => a.name < b.name ? -1 : 1)) {
    if (entry.name == 'node_modules' || entry.name.startsWith('.bun-tag')) continue
    const file = path.join(folder, entry.name)
    if (entry.isDirectory()) digest(file, hash)
    else if (entry.isFile()) hash.update(entry.name).update(fs.readFileSync(file, 'latin1').replace(/^(#!.*)\r/, '$1'))
  }
  return hash
}

function describe(folder) {
  const { name, version } = manifest(folder)
  const ours = () => `${name}@${version} ${digest(folder, crypto.createHash('sha1')).digest('hex').slice(0, 8)}`
  if (!names.has(folder)) names.set(folder, isSource(folder) ? './' + path.relative(root, folder) : ours())
  return names.get(folder)
}

// Yarn leaves a mock for another platform's package.
function find(from, name) {
  for (; from.startsWith(root); from = path.dirname(from)) {
    const folder = path.join(from, 'node_modules', name)
    if (fs.existsSync(folder) && !manifest(folder).mocked) return fs.realpathSync(folder)
  }
}

// A project also tries every name at the top, and every package those in UNDECLARED. With SUPPLIED_ONLY
// none does, and a peer counts only if its dependent supplies it.
const isThorough = !process.env.SUPPLIED_ONLY, list = folder => fs.readdirSync(folder).filter(name => name[0] != '.')
const top = list('node_modules').flatMap(name => name[0] == '@' ? list(`node_modules/${name}`).map(it => `${name}/${it}`) : name)
for (const project of process.argv.slice(2)) {
  for (const queue = [[path.resolve(project), []]]; queue.length;) {
    const [folder, offered] = queue.shift(), own = manifest(folder), declared = Object.keys(own.peerDependencies ?? {})
    const undeclared = [...process.env.UNDECLARED?.split(' ') ?? [], ...isSource(folder) ? top : []].filter(name => find(folder, name))
    const peers = isThorough ? [...declared, ...undeclared] : declared.filter(name => offered.includes(name) && !isSource(folder))
    if (seen.has(project + folder + peers)) continue
    seen.add(project + folder + peers)
    const ranges = { ...own.dependencies, ...own.optionalDependencies, ...isSource(folder) && own.devDependencies }
    const needs = Object.keys(ranges)
    for (const name of [...needs, ...peers]) {
      const found = find(folder, name), major = !declared.includes(name) && ranges[name]?.match(/^\^(\d)$/)?.[1]
      lines.add(`${project}: ${describe(folder)} ${needs.includes(name) ? 'needs' : 'takes'} ${name} = ${found ? describe(found) : 'nothing'}`)
      if (found && major && manifest(found).version[0] != major) lines.add('out of range')
      if (found && (isThorough || needs.includes(name))) queue.push([found, [...needs, ...peers, own.name]])
    }
  }
}
console.log([...lines].join('\n'))
