"""Writes a registry of three packages, and an npm project that has locked them, below the given folder."""

import base64
import hashlib
import io
import json
import pathlib
import sys
import tarfile

root = pathlib.Path(sys.argv[1])
dependencies = {name: "1.0.0" for name in ["a", "b", "unread"]}
packages = {"": {"dependencies": dependencies}}
for name, version in dependencies.items():
    archive = root / f"registry/{name}/-/{name}-{version}.tgz"
    archive.parent.mkdir(parents=True)
    files = {"package.json": json.dumps({"name": name, "version": version}), "lib/index.js": f"{name}\n"}
    with tarfile.open(archive, "w:gz") as tar:
        for path, text in files.items():
            entry = tarfile.TarInfo(f"package/{path}")
            entry.size = len(text)
            tar.addfile(entry, io.BytesIO(text.encode()))
    digest = base64.b64encode(hashlib.sha512(archive.read_bytes()).digest()).decode()
    packages[f"node_modules/{name}"] = {"version": version, "integrity": f"sha512-{digest}"}

(root / "app").mkdir()
(root / "app/package.json").write_text(json.dumps({"dependencies": dependencies}))
(root / "app/package-lock.json").write_text(json.dumps({"lockfileVersion": 3, "packages": packages}))
