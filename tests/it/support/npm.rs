//! npm projects: small generated ones, and the real ones under `fixtures/`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use sha2::Digest;

use super::package::tar_entry;
use super::{Link, Project, Sandbox, write};

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn tarball_path(name: &str, version: &str) -> String {
    format!("{name}/-/{}-{version}.tgz", name.rsplit('/').next().unwrap())
}

impl Sandbox {
    /// Puts an archive in the registry, and returns its lock entry.
    pub fn npm_archive(&self, id: &str, archive: &[u8]) -> Value {
        let (name, version) = id.rsplit_once('@').unwrap();
        write(self.registry().join(tarball_path(name, version)), archive);
        json!({ "name": name, "version": version, "integrity": format!("sha512-{}", STANDARD.encode(sha2::Sha512::digest(archive))) })
    }

    /// A package whose `index.js` exports its id. `more` is added to its lock entry.
    pub fn npm_package(&self, id: &str, files: &[(&str, &str)], more: Value) -> Value {
        let (name, version) = id.rsplit_once('@').unwrap();
        let (manifest, index) =
            (json!({ "name": name, "version": version }).to_string(), format!("module.exports = '{id}'"));
        let files =
            [("package.json", manifest.as_str()), ("index.js", &index)].into_iter().chain(files.iter().copied());
        let entries: Vec<_> =
            files.map(|(path, text)| tar_entry(&format!("package/{path}"), b'0', 0o644, text.as_bytes())).collect();
        let mut entry = self.npm_archive(id, &gzip(&[entries.concat(), vec![0; 1024]].concat()));
        entry.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
        entry
    }

    pub fn npm_project(&self, folder: &str, packages: Value) -> Project<'_> {
        let project = self.folder(folder);
        project.npm_lock(packages);
        project
    }

    /// A fresh checkout of a project under `fixtures/`.
    pub fn fixture(&self, name: &str, folder: &str) -> Project<'_> {
        self.folder(folder).inside(fixture_path(name).to_str().unwrap()).checkout(folder)
    }
}

impl Project<'_> {
    /// An entry that nothing names becomes a dependency of the folder that holds it, of the kind
    /// that its flags say.
    pub fn npm_lock(&self, mut packages: Value) {
        let all = packages.as_object().unwrap().clone();
        let sections = ["dependencies", "devDependencies", "optionalDependencies", "peerDependencies"];
        for (folder, entry) in &all {
            let Some((holder, name)) = folder.rsplit_once("node_modules/") else { continue };
            let names_it = |(asker, other): (&String, &Value)| {
                asker.starts_with(holder.trim_end_matches('/')) && sections.iter().any(|it| !other[it][name].is_null())
            };
            let flags = ["dev", "optional", "peer"].map(|flag| entry[flag] == true && holder.is_empty());
            let section = sections[flags.iter().position(|is_set| *is_set).map_or(0, |at| at + 1)];
            if entry["extraneous"] != true && !all.iter().any(names_it) {
                packages[holder.trim_end_matches('/')][section][name] = "*".into();
            }
            if let Some(target) =
                entry["resolved"].as_str().filter(|it| entry["link"] == true && !all.contains_key(*it))
            {
                packages[target] = json!({});
            }
        }
        let mut root = packages.get("").cloned().unwrap_or(json!({}));
        root["name"] = "app".into();
        self.write("package.json", root.to_string());
        packages[""] = root;
        self.write(
            "package-lock.json",
            format!("{:#}", json!({ "name": "app", "lockfileVersion": 3, "packages": packages })),
        );
    }
}

/// Has the registry describe a package, so that npm can lock it.
pub fn offer(sandbox: &Sandbox, link: &Link, id: &str, files: &[(&str, &str)], mut manifest: Value) {
    let (name, version) = id.rsplit_once('@').unwrap();
    (manifest["name"], manifest["version"]) = (name.into(), version.into());
    let text = manifest.to_string();
    let entry = sandbox.npm_package(id, &[files, &[("package.json", &text)]].concat(), json!({}));
    let tarball = format!("{}{}", link.url, tarball_path(name, version));
    manifest["dist"] = json!({ "tarball": tarball, "integrity": entry["integrity"] });
    let path = sandbox.registry().join(name).join("index.json");
    let mut all = std::fs::read(&path).map_or(json!({ "name": name }), |bytes| serde_json::from_slice(&bytes).unwrap());
    (all["versions"][version], all["dist-tags"]["latest"]) = (manifest, version.into());
    // Tools hold back a version that is new, or of no known age.
    all["time"][version] = "2020-01-01T00:00:00.000Z".into();
    write(path, all.to_string());
}

pub fn with_npm<'a>(sandbox: &'a Sandbox, link: &Link, folder: &str) -> Project<'a> {
    let project = sandbox.folder(folder).with("MOCHI_REGISTRY", "").with("npm_config_registry", &link.url);
    project
        .with("npm_config_audit", false)
        .with("npm_config_update_notifier", false)
        .with("npm_config_allow_git", "all")
}

pub fn fixture_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name)
}

/// A real project as npm installs it.
pub struct Reference {
    /// The project, after `npm ci --ignore-scripts`.
    pub project: PathBuf,
    /// Its tarballs, as a static registry.
    pub mirror: PathBuf,
}

/// npm downloads from whichever registry it is set up for. The result is kept under `target/`.
pub fn reference(name: &str) -> Reference {
    let lock = std::fs::read(fixture_path(name).join("package-lock.json")).unwrap();
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{:.12}", blake3::hash(&lock).to_string()));
    let (project, mirror, cache) = (folder.join("project"), folder.join("mirror"), folder.join("cache"));
    std::fs::create_dir_all(&project).unwrap();
    let turn = std::fs::File::create(folder.join("lock")).unwrap();
    turn.lock().unwrap();
    if !folder.join("done").exists() {
        for file in super::snapshot::files(fixture_path(name)) {
            write(project.join(file.strip_prefix(fixture_path(name)).unwrap()), std::fs::read(&file).unwrap());
        }
        let npm = Command::new("npm")
            .args(["ci", "--ignore-scripts", "--no-audit", "--include=dev", "--cache"])
            .arg(&cache)
            .current_dir(&project)
            .output()
            .unwrap();
        assert!(npm.status.success(), "npm ci: {}", String::from_utf8_lossy(&npm.stderr));
        for (place, entry) in serde_json::from_slice::<Value>(&lock).unwrap()["packages"].as_object().unwrap() {
            let Some((algorithm, hash)) =
                entry["integrity"].as_str().and_then(|text| text.rsplit(' ').next()?.split_once('-'))
            else {
                continue;
            };
            let hex = hex::encode(STANDARD.decode(hash).unwrap());
            // Other platforms' packages were not downloaded.
            if let Ok(bytes) = std::fs::read(cache.join(format!(
                "_cacache/content-v2/{algorithm}/{}/{}/{}",
                &hex[..2],
                &hex[2..4],
                &hex[4..]
            ))) {
                let name = entry["name"].as_str().or(place.rsplit("node_modules/").next()).unwrap();
                write(mirror.join(tarball_path(name, entry["version"].as_str().unwrap())), bytes);
            }
        }
        write(folder.join("done"), "");
    }
    Reference { project, mirror }
}

impl Project<'_> {
    /// Lets npm reach the registry that it is set up for on this machine.
    pub fn with_npms_registry(mut self) -> Self {
        let is_needed = |name: &str| {
            let name = name.to_lowercase();
            name.starts_with("npm_config_") || name.ends_with("_proxy") || name == "node_extra_ca_certs"
        };
        self.env.extend(std::env::vars().filter(|(name, _)| is_needed(name)));
        let settings = std::env::home_dir().unwrap().join(".npmrc");
        let has_own = self.env.iter().any(|(name, _)| name.eq_ignore_ascii_case("npm_config_userconfig"));
        if has_own { self } else { self.with("npm_config_userconfig", settings.display()) }
    }
}

/// The folder that has the commands of a package from npm's registry. It is kept under `target/`.
pub fn tool(name: &str, version: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{}-{version}", name.replace('/', "-")));
    std::fs::create_dir_all(&folder).unwrap();
    let turn = std::fs::File::create(folder.join("lock")).unwrap();
    turn.lock().unwrap();
    if !folder.join("done").exists() {
        write(
            folder.join("package.json"),
            json!({ "dependencies": { name: version }, "allowScripts": { name: true } }).to_string(),
        );
        let npm = Command::new("npm").args(["install", "--no-audit"]).current_dir(&folder).output().unwrap();
        assert!(npm.status.success(), "npm install: {}", String::from_utf8_lossy(&npm.stderr));
        write(folder.join("done"), "");
    }
    folder.join("node_modules/.bin")
}
