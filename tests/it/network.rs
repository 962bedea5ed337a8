//! Faults on the wire, mirrors, tokens, proxies and TLS.

use serde_json::json;

use crate::support::package::blob_path;
use crate::support::*;

fn big() -> Package {
    Package::new("big@1.0.0").file("noise", random_bytes(1, 300_000)).unlisted()
}

fn configure(project: &Project<'_>, text: &str) {
    write(project.in_home("config/registries.toml"), text);
}

#[test]
fn a_cut_or_stalled_body_is_resumed() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &[big()]);
    for (index, (no_ranges, fault)) in
        [(false, Fault::Cut), (true, Fault::Cut), (false, Fault::Stall)].into_iter().enumerate()
    {
        let link = Link::with(sandbox.registry(), Model { no_ranges, ..Model::default() });
        link.fail("blobs/", 1, fault);
        project.clone().via(&link).home(&format!("h{index}")).with("MOCHI_FETCH_TIMEOUT", 4).ok("materialize");
        assert!(link.log().last().unwrap().range.is_some() && link.count("blobs/") == 2);
        assert_eq!(link.bytes() < 310_000, !no_ranges);
    }
}

#[test]
fn a_body_that_is_always_cut_is_a_network_fault_after_six_attempts() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    link.fail("blobs/", usize::MAX, Fault::Cut);
    assert_says!(
        sandbox.project_of("app", &[big()]).via(&link).fails("materialize"),
        "M057_BLOB_E002",
        "network fault"
    );
    assert_eq!(link.count("blobs/"), 6);
}

#[test]
fn server_errors_are_retried_and_not_found_is_final() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sandbox.project_of("app", &[big()]).via(&link);
    link.fail("/big", 2, Fault::Status(503));
    project.ok("pkg lock");
    link.fail("blobs/", 3, Fault::Header(429, "retry-after", "0".into()));
    project.ok("materialize");
    assert_eq!((link.count("/big"), link.count("blobs/")), (3, 4));
    link.fail("blobs/", usize::MAX, Fault::Status(410));
    assert_says!(project.home("other").fails("materialize"), "M057_BLOB_E007");
    assert_eq!(link.count("blobs/"), 6, "once for each spelling");
}

#[test]
fn the_flat_spelling_of_blobs_is_found_and_remembered() {
    let sandbox = Sandbox::new();
    let (packages, link) = (Package::many(5, 10), Link::new(sandbox.registry()));
    let project = sandbox.project_of("app", &packages).via(&link);
    for hash in packages.iter().map(Package::hash) {
        std::fs::rename(sandbox.registry().join(blob_path(&hash)), sandbox.registry().join("blobs").join(hash))
            .unwrap();
    }
    project.ok("materialize --parallelism 1");
    assert_eq!(link.count("blobs/"), 6);
}

#[test]
fn a_silent_registry_gives_eio_and_holds_up_nothing_else() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let (packages, link) = ([big(), Package::new("fine@1.0.0")], Link::new(sandbox.registry()));
    let project = sandbox.project_of("app", &packages).via(&link).with("MOCHI_FETCH_TIMEOUT", 3);
    project.ok("install");
    link.fail(&packages[0].hash(), usize::MAX, Fault::Silence);
    std::thread::scope(|scope| {
        let readers: Vec<_> = (0..8)
            .map(|index| project.dep(&format!("big/{index}")))
            .map(|path| scope.spawn(|| std::fs::metadata(path)))
            .collect();
        eventually("the request is made", || link.count(&packages[0].hash()) == 1);
        assert_eq!(
            project.sh("stat -f .mochi/deps >/dev/null; $MOCHI status >/dev/null; cat .mochi/deps/fine/id.txt").stdout,
            "fine@1.0.0"
        );
        assert!(readers.iter().all(|reader| !reader.is_finished()));
        // A reader that is killed must not take the others' answer with it.
        drop(Running(project.command("cat").arg(project.dep("big/id.txt")).spawn().unwrap()));
        readers.into_iter().for_each(|reader| assert_eq!(reader.join().unwrap().unwrap_err().raw_os_error(), Some(5)));
    });
    // The failure is remembered for a moment, and is not cached by the kernel.
    assert_eq!(std::fs::metadata(project.dep("big/id.txt")).unwrap_err().raw_os_error(), Some(5));
    assert_eq!(link.count(&packages[0].hash()), 1);
    assert_says!(project.ok("status").stdout, "`big`", "timed out");
    assert_says!(project.read(".mochi/daemon.log"), "`big`", "timed out");
    link.heal();
    eventually("it is tried again", || project.dep("big/id.txt").exists());
    assert_eq!(project.json("status")["failures"], serde_json::json!([]));
}

#[test]
fn mirrors_stand_in_and_a_lying_one_is_dropped() {
    let sandbox = Sandbox::new();
    let [primary, liar, honest] = [(); 3].map(|()| Link::new(sandbox.registry()));
    let project = sandbox.project_of("app", &Package::many(4, 100)).with("MOCHI_REGISTRY", "");
    configure(
        &project,
        &format!("[default]\nurl = '{}'\ntoken = 'secret'\nmirrors = ['{}', '{}']", primary.url, liar.url, honest.url),
    );
    primary.fail("", usize::MAX, Fault::Header(503, "retry-after", "0".into()));
    liar.fail("blobs/", usize::MAX, Fault::Corrupt);
    project.ok("materialize --parallelism 1");
    assert_eq!((liar.count("blobs/"), honest.count("blobs/")), (1, 4));
    assert!(liar.log().iter().chain(&honest.log()).all(|seen| seen.authorization.is_none()));
    assert!(!project.read("mochi.lock").contains("127.0.0.1"));

    primary.fail("", usize::MAX, Fault::Status(404));
    assert_says!(project.fails("pkg update"), "M057_RESOLVE_E004");
}

#[test]
fn a_changed_token_is_read_again_and_never_leaves_its_host() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let [registry, cdn] = [(); 2].map(|()| Link::new(sandbox.registry()));
    let project = sandbox.project_of("app", &Package::many(2, 10)).with("MOCHI_REGISTRY", "");
    let require = |token: &'static str| {
        configure(&project, &format!("[default]\nurl = '{}'\ntoken = '{token}'", registry.url));
        let cdn = cdn.url.clone();
        registry.inject(move |seen| match seen.authorization == Some(format!("Bearer {token}")) {
            true => seen
                .path
                .contains("blobs/")
                .then(|| Fault::Header(302, "location", format!("{cdn}{}?signature=secret-query", &seen.path[1..]))),
            false => Some(Fault::Status(401)),
        });
    };
    require("secret-one");
    project.ok("install");
    project.read_dep("p0/id.txt");
    require("secret-two");
    cdn.fail("", 1, Fault::Status(500));
    project.read_dep("p1/id.txt");
    assert!(cdn.log().len() == 5 && cdn.log().iter().all(|seen| seen.authorization.is_none()));
    assert_says!(project.read(".mochi/daemon.log"), "HTTP 500");
    project.sh("! grep secret- mochi.lock .mochi/*.json .mochi/daemon.log");
    registry.fail("", usize::MAX, Fault::Status(401));
    let refusal = project.fails("pkg update -v");
    assert!(refusal.contains("token") && !refusal.contains("secret-"), "{refusal}");
}

#[test]
fn the_daemon_uses_the_commands_proxy_and_ca() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let project = sandbox.project_of("app", &Package::many(2, 10));
        let tls = Link::with(sandbox.registry(), Model { tls: true, http2: true, ..Model::default() });
        assert_says!(project.clone().via(&tls).fails("pkg lock"), "certificate");
        write(sandbox.root.join("ca.pem"), &tls.certificate);
        let trusting = project.clone().via(&tls).with("SSL_CERT_FILE", sandbox.root.join("ca.pem").display());
        trusting.ok(&format!("install --mode {mode}"));
        assert_eq!(trusting.read_dep("p0/id.txt"), "p0@1.0.0");

        // A proxy gets the whole URL, of which the test server reads the path.
        let [origin, proxy] = [(); 2].map(|()| Link::new(sandbox.registry()));
        let proxied = project.checkout("proxied").home("other").via(&origin).with("http_proxy", &proxy.url);
        proxied.ok(&format!("install --mode {mode}"));
        assert_eq!(proxied.read_dep("p1/id.txt"), "p1@1.0.0");
        assert!(origin.log().is_empty() && proxy.count("blobs/") > 0);
    }
}

#[test]
fn a_running_daemon_takes_on_the_proxy_of_each_install() {
    needs!("fuse");
    for kind in ["mochi", "npm", "s3"] {
        let sandbox = Sandbox::new();
        let [origin, first, second] = [(); 3].map(|()| Link::new(sandbox.registry()));
        let names = (0..4).map(|index| format!("p{index}"));
        let (project, files) = if kind == "npm" {
            let package =
                |name| (format!("node_modules/{name}"), sandbox.npm_package(&format!("{name}@1.0.0"), &[], json!({})));
            let project = sandbox.npm_project("app", names.clone().map(package).collect());
            (project, Vec::from_iter(names.map(|name| format!("node_modules/{name}/index.js"))))
        } else {
            let project = sandbox.project_of("app", &Package::many(4, 10));
            project.ok("pkg lock");
            (project, Vec::from_iter(names.map(|name| format!(".mochi/deps/{name}/id.txt"))))
        };
        let mut project = project.via(&origin);
        if kind == "s3" {
            std::os::unix::fs::symlink(".", sandbox.registry().join("bucket")).unwrap();
            project = project.with("MOCHI_REGISTRY", "s3://bucket").with("AWS_ENDPOINT_URL", &origin.url);
        }
        let is_read_through = |file: usize, expected: &Link| {
            let links = [&origin, &first, &second];
            links.iter().for_each(|link| link.reset());
            project.read(&files[file]);
            assert!(links.iter().all(|link| link.log().is_empty() == (link.url != expected.url)), "{kind} {file}");
        };
        project.clone().with("http_proxy", &first.url).ok("install --prefetch none");
        let pid = project.pid();
        is_read_through(0, &first);
        project.clone().with("http_proxy", &second.url).with("AWS_PROFILE", "other").ok("install --prefetch none");
        is_read_through(1, &second);
        project.ok("install --prefetch none");
        is_read_through(2, &origin);
        assert_eq!(project.pid(), pid);
        signal(pid, rustix::process::Signal::KILL);
        eventually("it dies", || !is_alive(pid));
        is_read_through(3, &origin);
    }
}
