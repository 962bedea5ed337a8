//! Publishing, and serving a registry.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::Value;

use crate::support::package::blob_path;
use crate::support::*;

fn library<'a>(sandbox: &'a Sandbox, folder: &str, package: &Package) -> Project<'a> {
    let project = sandbox.folder(folder);
    package.files.iter().for_each(|(path, bytes)| project.write(path, bytes));
    project
}

fn index(registry: &std::path::Path) -> Vec<Value> {
    std::fs::read_to_string(registry.join("li/li/-/lib"))
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
fn the_same_files_give_the_same_bytes_and_secrets_stay_home() {
    let sandbox = Sandbox::new();
    let package = Package::new("lib@1.0.0").file("src/run.sh", "x").file(&format!("{}/a", "long".repeat(40)), "y");
    let [first, second] = ["first", "second"].map(|folder| library(&sandbox, folder, &package));
    first.sh("chmod 700 src/run.sh; touch -d 2001-01-01 id.txt; mkdir .git build empty; touch .git/x build/x .env.local src/TLS.PEM id_rsa; printf '\\357\\273\\277build/\\r\\n' > .mochiignore");
    second.sh("chmod 775 src/run.sh");
    let dry = first.ok("pkg publish --dry-run");
    assert_eq!(dry.stdout.lines().collect::<Vec<_>>(), Vec::from_iter(package.files.keys()));
    assert_says!(dry.stderr, ".env.local, id_rsa, src/TLS.PEM");
    assert!(snapshot::files(sandbox.registry()).is_empty());
    first.ok("pkg publish");
    second.ok("pkg registry init ../other");
    second.ok("pkg publish --registry ../other");
    let [a, b] = [sandbox.registry(), sandbox.root.join("other")].map(|registry| index(&registry).remove(0));
    assert_eq!((&a["b3"], a["tl"].as_str()), (&b["b3"], Some(&*blake3::hash(&package.listing()).to_string())));

    second.write("id.txt", "changed");
    assert_says!(second.fails("pkg publish"), "never overwritten");
    assert_eq!(index(&sandbox.registry()), [a]);
    second.sh("ln -s /etc/passwd link");
    assert_says!(second.fails("pkg publish --dry-run"), "`link`", ".mochiignore");
}

#[test]
fn a_mistyped_address_makes_no_registry() {
    let sandbox = Sandbox::new();
    let project = library(&sandbox, "lib", &Package::new("lib@1.0.0"));
    let before = snapshot(&sandbox.root);
    for command in ["pkg publish --registry", "pkg yank lib@1.0.0 --registry"] {
        for folder in ["../regstry", ".."] {
            assert_says!(project.fails(&format!("{command} {folder}")), "there is no registry in", "pkg registry init");
        }
    }
    project.ok("pkg lock");
    for command in ["pkg publish --registry", "pack --to"] {
        for host in ["packages.example.com/team", "localhost:5757", "user:secret@example.com"] {
            let said = project.fails(&format!("{command} {host}"));
            assert!(said.contains("has no scheme") && !said.contains("secret"), "{said}");
        }
    }
    project.sh("rm -rf mochi.lock .mochi ../home");
    snapshot::assert_same(&snapshot(&sandbox.root), &before);
}

#[test]
fn concurrent_publishers_lose_nothing() {
    let sandbox = Sandbox::new();
    let rivals: Vec<_> = (0..16)
        .map(|n| {
            library(&sandbox, &format!("r{n}"), &Package::new(&format!("lib@1.{}.0", n / 2)).file("who", n.to_string()))
        })
        .collect();
    let running: Vec<_> =
        rivals.iter().map(|rival| Running(rival.mochi("pkg publish").stderr(Stdio::null()).spawn().unwrap())).collect();
    assert_eq!(running.into_iter().map(|mut rival| rival.0.wait().unwrap().success()).filter(|&won| won).count(), 8);
    let lines = index(&sandbox.registry());
    assert!(
        lines.len() == 8
            && lines.iter().all(|line| sandbox.registry().join(blob_path(line["b3"].as_str().unwrap())).exists())
    );
}

#[test]
fn serve_speaks_both_protocols_with_etags_and_ranges() {
    needs!("curl");
    let sandbox = Sandbox::new();
    let packages = Package::many(30, 100);
    let project = sandbox.project_of("app", &packages);
    project.sh("echo secret > ../secret; ln -s ../secret ../registry/link; touch ../registry/.lock");
    let mut server =
        Running(project.mochi("pkg registry serve ../registry --port 0").stdout(Stdio::piped()).spawn().unwrap());
    let url = BufReader::new(server.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(url.starts_with("http://127.0.0.1:"));
    let curl = |flags: &str, path: &str| {
        project.sh(&format!("curl -s --path-as-is -D - -o /dev/null {flags} {url}{path}")).stdout
    };
    let hash = packages[0].hash();
    assert_says!(
        curl("--http2-prior-knowledge", &blob_path(&hash)),
        "HTTP/2 200",
        "public, max-age=31536000, immutable"
    );
    assert_says!(
        curl("--compressed -r 5-9", &format!("blobs/{hash}")),
        "HTTP/1.1 206",
        "content-range: bytes 5-9/",
        "content-length: 5"
    );
    let etag = curl("", "p0/p0/-/p0").lines().find_map(|line| line.strip_prefix("etag: ").map(str::to_owned)).unwrap();
    assert_says!(curl(&format!("-H 'If-None-Match: {etag}'"), "p0/p0/-/p0"), " 304 ");
    for path in ["../secret", "%2e%2e/secret", "link", ".lock", "blobs", ""] {
        assert_says!(curl("", path), " 404 ");
    }
    let client = project.with("MOCHI_REGISTRY", &url);
    client.ok("install --mode eager");
    assert_eq!(client.read_dep("p29/id.txt"), "p29@1.0.0");
    assert_says!(client.fails("pkg publish"), "read-only");
}

#[test]
fn stock_nginx_serves_a_registry() {
    needs!("nginx");
    let sandbox = Sandbox::new();
    library(&sandbox, "lib", &Package::new("lib@1.0.0")).ok("pkg publish");
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let project = sandbox.project("app", "lib = '1'").with("MOCHI_REGISTRY", format!("http://{address}"));
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|name| format!("{name}_temp_path tmp;")).concat();
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}} http {{ {temporary} access_log access.log; server {{ listen {address}; root registry; }} }}"
    );
    project.write("../nginx.conf", config);
    let _server = Running(
        project
            .command("nginx")
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(&sandbox.root)
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("nginx listens", || std::net::TcpStream::connect(address).is_ok());
    project.ok("install --mode eager");
    project.ok("pkg update");
    assert_eq!(project.read_dep("lib/id.txt"), "lib@1.0.0");
    eventually("the index is revalidated", || project.read("../access.log").contains("\" 304 "));
}
