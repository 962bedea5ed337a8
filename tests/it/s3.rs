//! A bucket as shared cache and as registry, against a real S3 server on loopback.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use crate::support::*;

fn on_s3<'a>(project: Project<'a>, endpoint: &str) -> Project<'a> {
    project
        .with("AWS_ENDPOINT_URL", endpoint)
        .with("AWS_ACCESS_KEY_ID", "test")
        .with("AWS_SECRET_ACCESS_KEY", "test-secret")
        .with("AWS_REGION", "us-east-1")
}

#[test]
fn a_bucket_serves_as_shared_cache_and_as_registry() {
    needs!("moto_server");
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut moto = Command::new("moto_server");
    let _server = Running(
        moto.args(["-H", "127.0.0.1", "-p", &address.port().to_string()])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("the server listens", || TcpStream::connect(address).is_ok());
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "PUT /team HTTP/1.0\r\nHost: {address}\r\nContent-Length: 0\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert_says!(answer, " 200 ");

    share_and_publish(&Sandbox::new(), &format!("http://{address}"));
}

/// The server has a bucket named `team`.
fn share_and_publish(sandbox: &Sandbox, endpoint: &str) {
    let project = on_s3(sandbox.project_of("app", &Package::many(8, 100)), endpoint)
        .with("MOCHI_REMOTE_CACHE", "s3://team/cache");
    project.ok("pkg lock");
    project.sh("for i in 1 2 3 4; do MOCHI_HOME=$MOCHI_HOME$i $MOCHI materialize --push & pids=\"$pids $!\"; done; for pid in $pids; do wait $pid; done");
    std::fs::remove_dir_all(sandbox.registry()).unwrap();
    for mode in modes() {
        let fresh = project.checkout(mode).home(&format!("h-{mode}"));
        fresh.ok(&format!("install --mode {mode}"));
        assert_eq!(fresh.read_dep("p3/id.txt"), "p3@1.0.0");
        assert_eq!(fresh.json("pack-status")["found_in"], "shared-cache");
    }
    project.home("single").ok("materialize p1");

    let library = on_s3(sandbox.folder("lib"), endpoint).with("MOCHI_REGISTRY", "s3://team/registry");
    for version in ["1.0.0", "1.1.0"] {
        library.write("mochi.toml", format!("[package]\nname = \"lib\"\nversion = \"{version}\"\n"));
        library.ok("pkg publish");
    }
    library.ok("pkg yank lib@1.1.0");
    let user = on_s3(sandbox.project("user", "lib = \"1\""), endpoint).with("MOCHI_REGISTRY", "s3://team/registry");
    user.ok("install --mode eager");
    assert_says!(user.read_dep("lib/mochi.toml"), "1.0.0");
    user.ok("pkg lock --refresh --check");
}

#[test]
fn without_keys_no_metadata_service_is_asked_and_the_deadline_holds() {
    let sandbox = Sandbox::new();
    let (bucket, metadata) = (Link::new(&sandbox.root), Link::new(&sandbox.root));
    let project = sandbox
        .project_of("app", &Package::many(3, 10))
        .with("MOCHI_REMOTE_CACHE", "s3://team")
        .with("MOCHI_FETCH_TIMEOUT", 6);
    let project =
        project.with("AWS_ENDPOINT_URL", &bucket.url).with("AWS_METADATA_ENDPOINT", metadata.url.trim_end_matches('/'));
    bucket.fail("", usize::MAX, Fault::Silence);
    assert_says!(project.ok("materialize").stderr, "without the shared cache", "timed out");
    assert_eq!((metadata.log().len(), bucket.log().len(), &bucket.log()[0].authorization), (0, 1, &None));
    project.home("opted-in").with("MOCHI_S3_INSTANCE_ROLE", 1).ok("materialize");
    assert!(!metadata.log().is_empty());
}

#[test]
fn a_denied_key_is_a_miss_and_bad_credentials_are_named() {
    let sandbox = Sandbox::new();
    let bucket = Link::new(&sandbox.root);
    let project =
        on_s3(sandbox.project_of("app", &Package::many(3, 10)), &bucket.url).with("MOCHI_REMOTE_CACHE", "s3://team");
    bucket.fail("", usize::MAX, Fault::Denial("AccessDenied"));
    assert!(!project.ok("materialize").stderr.contains("warning"));
    assert_eq!(bucket.count("/blobs/"), 3);
    bucket.fail("", usize::MAX, Fault::Denial("InvalidAccessKeyId"));
    assert_says!(
        project.clone().home("second").ok("materialize").stderr,
        "without the shared cache",
        "AWS_ACCESS_KEY_ID"
    );
    assert_says!(project.fails("materialize --push"), "AWS_ACCESS_KEY_ID");

    bucket.heal();
    bucket.reset();
    let names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION", "AWS_SESSION_TOKEN"];
    let forked = names.iter().fold(project.home("fork"), |project, name| project.with(name, ""));
    assert!(!forked.ok("materialize").stderr.contains("warning"));
    assert_eq!((bucket.count("/blobs/"), &bucket.log()[0].authorization), (3, &None));
}

#[test]
#[ignore = "needs SeaweedFS's `weed`; run with --include-ignored"]
fn slow_seaweedfs_serves_one_who_may_not_list() {
    needs!("weed", "curl");
    let sandbox = Sandbox::new();
    let identity = |name: &str, actions: &[&str]| {
        let credentials = [serde_json::json!({ "accessKey": name, "secretKey": "test-secret" })];
        serde_json::json!({ "name": name, "credentials": credentials, "actions": actions })
    };
    let (server, identities) =
        (sandbox.folder("weed"), [identity("admin", &["Admin"]), identity("test", &["Read", "Write"])]);
    server.write("s3.json", serde_json::json!({ "identities": identities }).to_string());
    let kinds =
        ["master", "volume", "filer", "s3"].map(|kind| ["port", "port.grpc"].map(|port| format!("-{kind}.{port}")));
    let listeners = [(); 8].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let ports = listeners.map(|listener| listener.local_addr().unwrap().port());
    let mut weed = server.command("weed");
    weed.args(
        "server -ip=127.0.0.1 -dir=. -s3 -s3.config=s3.json -s3.port.iceberg=0 -master.telemetry=false".split(' '),
    );
    weed.args(kinds.concat().iter().zip(ports).map(|(flag, port)| format!("{flag}={port}")));
    let _server = Running(weed.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    let endpoint = format!("http://127.0.0.1:{}", ports[6]);
    let create = format!("-sf -X PUT --aws-sigv4 aws:amz:us-east-1:s3 -u admin:test-secret {endpoint}/team");
    eventually("it makes a bucket", || server.command("curl").args(create.split(' ')).status().unwrap().success());
    share_and_publish(&sandbox, &endpoint);
    let wrong = on_s3(sandbox.folder("lib"), &endpoint).with("AWS_SECRET_ACCESS_KEY", "wrong");
    assert_says!(wrong.fails("pkg publish --registry s3://team/registry"), "AWS_SECRET_ACCESS_KEY");
}

#[test]
fn credentials_that_are_not_used_are_named() {
    let sandbox = Sandbox::new();
    let bucket = Link::new(sandbox.root.join("bucket"));
    let project = sandbox
        .project_of("app", &Package::many(1, 10))
        .with("MOCHI_REMOTE_CACHE", "s3://team/cache")
        .with("AWS_ENDPOINT_URL", &bucket.url);
    let warnings = |project: &Project<'_>| project.ok("install").stderr.matches("requests to S3 are unsigned").count();
    assert_eq!(warnings(&project), 0);
    assert_says!(project.clone().with("AWS_PROFILE", "work").ok("materialize").stderr, "AWS_PROFILE is not used");
    write(sandbox.root.join(".aws/credentials"), "[default]\n");
    assert_eq!(warnings(&project), 1);
    assert_eq!(warnings(&project.clone().with("AWS_SKIP_SIGNATURE", true)), 0);
    assert_eq!(warnings(&on_s3(project, &bucket.url)), 0);
}
