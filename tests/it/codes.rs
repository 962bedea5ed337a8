//! The whole message of each error of manifests, workspaces, locks, the solver and the index.

use serde_json::json;

use crate::pkg::publish;
use crate::support::*;
use crate::workspaces::member;

/// Collects messages for one snapshot, checking that each has the code that its case is for.
#[derive(Default)]
struct Transcript(String);

impl Transcript {
    #[track_caller]
    fn add(&mut self, code: &str, project: &Project<'_>, words: &str) {
        let mut message = project.fails(words);
        assert_says!(message, format!("error[M057_{code}]"), "\nhint: ");
        while let Some(start) = message.find("127.0.0.1:") {
            message.replace_range(start..start + message[start..].find('/').unwrap(), "[HOST]");
        }
        self.0 += &format!("$ mochi {words}\n{message}\n");
    }
}

#[test]
fn manifest() {
    let (sandbox, mut transcript) = (Sandbox::new(), Transcript::default());
    let project = sandbox.folder("app");
    let head = "[package]\nname = \"app\"\nversion = \"1.0.0\"\n";
    for (code, text) in [
        ("E001", format!("{head}[dependencies\n")),
        ("E001", format!("{head}[dependencies]\na = {{ version = \"1\", optional = \"yes\" }}")),
        ("E002", format!("{head}\n[dependancies]\n")),
        ("E003", "[package]\nname = \"My App\"\nversion = \"1.0.0\"".into()),
        ("E003", "[package]\nname = \"app\"".into()),
        ("E004", format!("{head}[dependencies]\na = \"1 || 2\"")),
        ("E004", format!("{head}[dependencies]\na = {{ verison = \"1\" }}")),
        ("E007", format!("{head}edition = \"2062\"")),
        (
            "E008",
            format!("{head}[dependencies]\njsno = {{ workspace = true }}\n[workspace.dependencies]\njson = \"1\""),
        ),
        ("E010", format!("{head}[capabilities]\nrequired = [\"env\", \"fs.raed\"]")),
        ("E011", format!("{head}[targets.rsut]")),
    ] {
        project.write("mochi.toml", text);
        transcript.add(&format!("MANIFEST_{code}"), &project, "pkg lock");
    }
    project.write("mochi.toml", format!("{head}licence = \"MIT\"\n[provenance]\nanything = 1"));
    insta::assert_snapshot!(transcript.0 + &project.ok("pkg lock").stderr);
}

#[test]
fn workspace() {
    let (sandbox, mut transcript) = (Sandbox::new(), Transcript::default());
    let root = sandbox.folder("root");
    transcript.add("RESOLVE_E002", &root, "install");
    root.write("mochi.workspace.toml", "[workspace]\nmembers = [\"*\"]");
    member(&root, "a", "a", "b = { path = \"../b\" }");
    member(&root, "b", "a", "");
    transcript.add("WORKSPACE_E001", &root, "pkg lock");
    member(&root, "b", "b", "a = \"1\"");
    transcript.add("WORKSPACE_E003", &root, "pkg lock");
    member(&root, "b", "b", "[workspace]");
    transcript.add("WORKSPACE_E005", &root, "pkg lock");
    root.write("mochi.workspace.toml", "[workspace]\nmembers = [\"a/../../*\"]");
    transcript.add("WORKSPACE_E004", &root, "pkg lock");
    root.depend("");
    transcript.add("RESOLVE_E010", &root, "pkg lock");
    insta::assert_snapshot!(transcript.0);
}

#[test]
fn lock() {
    let (sandbox, mut transcript) = (Sandbox::new(), Transcript::default());
    publish(&sandbox, "a@1.0.0");
    let project = sandbox.project("app", "a = \"1\"");
    transcript.add("LOCK_E001", &project, "pkg lock --check");
    transcript.add("OFFLINE_E002", &project, "install --frozen");
    project.ok("pkg lock");
    transcript.add("OFFLINE_E001", &project, "materialize --offline");
    let lock = project.read("mochi.lock");
    let sha256 = lock.lines().find(|line| line.starts_with("sha256")).unwrap();
    for (code, text, words) in [
        ("E002", lock.replace("1.0.0", "2.0.0"), "pkg lock --check"),
        ("E002", lock.replace(sha256, &format!("sha256 = \"{}\"", "0".repeat(64))), "pkg lock --check --refresh"),
        ("E003", "version = 2\npackage = 7".into(), "install"),
        ("E004", lock.replace("[[package]]", "[[package]"), "install"),
        ("E005", lock.replace(sha256, ""), "install"),
        ("E005", lock.replace("source = \"workspace\"", ""), "install"),
    ] {
        project.write("mochi.lock", &text);
        transcript.add(&format!("LOCK_{code}"), &project, words);
        assert_eq!(project.read("mochi.lock"), text);
    }
    project.ok("pkg lock --refresh");
    sandbox.publish([&Package::new("a@1.1.0").with("c", json!(["net.dial"]))]);
    transcript.add("LOCK_E006", &project, "pkg update");
    assert_eq!(project.read("mochi.lock"), lock);
    project.ok("pkg update --accept-capabilities");
    assert_says!(project.read("mochi.lock"), "[capabilities-seen]\na = [\"net.dial\"]");
    insta::assert_snapshot!(transcript.0);
}

#[test]
fn solver() {
    let (sandbox, mut transcript) = (Sandbox::new(), Transcript::default());
    publish(&sandbox, "text@1.0.0 text@2.0.0");
    let one = |id: &str, key, value| Package::new(id).with(key, value);
    sandbox.publish(
        &["1.0.0", "1.1.0", "1.2.0"].map(|version| Package::new(&format!("csv@{version}")).needs("text", "1")),
    );
    sandbox.publish(&[
        Package::new("report@1.0.0").needs("csv", "1"),
        Package::new("broken@1.0.0").needs("absent", "1"),
        one("gone@1.0.0", "y", json!(true)),
    ]);
    sandbox.publish(&[
        one("native@1.0.0", "c", json!(["ffi"])),
        one("java@1.0.0", "t", json!(["jvm"])),
        one("new@1.0.0", "mp", json!(">=0.9")),
    ]);
    for (code, rest) in [
        ("SOLVER_E002", "report = \"1\"\ntext = \"2\""),
        ("SOLVER_E002", "text = \"3\""),
        ("SOLVER_E002", "gone = \"1\""),
        ("SOLVER_E003", "native = { version = \"1\", capabilities = [] }"),
        ("SOLVER_E003", "native = \"1\"\n[capabilities]\nallowed = [\"env\"]"),
        ("SOLVER_E004", "java = \"1\"\n[targets.rust]"),
        ("SOLVER_E005", "new = \"1\""),
        ("RESOLVE_E004", "broken = \"1\""),
    ] {
        transcript.add(code, &sandbox.project("app", rest).with("MOCHI_COMPILER_VERSION", "0.7.0"), "pkg lock");
    }
    insta::assert_snapshot!(transcript.0);
}

#[test]
fn index() {
    let (sandbox, mut transcript) = (Sandbox::new(), Transcript::default());
    let package = Package { raw: Some(vec![0; 1024]), ..Package::new("a@1.0.0") };
    let [link, mirror] = [(); 2].map(|()| Link::new(sandbox.registry()));
    let project = sandbox.project_of("app", std::slice::from_ref(&package)).via(&link);
    transcript.add("INDEX_E008", &project, "pkg lock --offline");
    transcript.add("INDEX_E001", &project, "pkg lock --registry ../nowhere");
    for (code, status) in [("E001", 403), ("E004", 503), ("E005", 429)] {
        link.fail("", usize::MAX, Fault::Header(status, "retry-after", "0".into()));
        transcript.add(&format!("INDEX_{code}"), &project, "pkg lock");
    }
    assert_eq!(link.log().len(), 1 + 6 + 6);
    write(
        project.in_home("config/registries.toml"),
        format!("[default]\nurl = '{}'\nmirrors = ['{}']", link.url, mirror.url),
    );
    mirror.fail("", usize::MAX, Fault::Status(404));
    transcript.add("INDEX_E007", &project, "pkg lock");
    link.heal();
    project.ok("pkg lock");
    let held = project.in_home(&format!("store/locks/{}.lock", package.hash()));
    write(&held, "");
    let held = std::fs::File::open(held).unwrap();
    held.lock().unwrap();
    transcript.add("RESOLVE_E008", &project.clone().with("MOCHI_FETCH_TIMEOUT", 0.5), "materialize");
    flip_a_byte(&snapshot::files(project.in_home("index-v1"))[0]).unwrap();
    transcript.add("RESOLVE_E009", &project, "pkg update --offline");
    project.ok("pkg update");
    project.sh("echo '{\"v\":\"1.1.0\"}' >> ../registry/a/-/-/a");
    transcript.add("INDEX_E002", &project, "pkg update");
    insta::assert_snapshot!(transcript.0);
}
