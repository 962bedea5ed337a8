//! Certificates, proxies, credentials and servers that behave oddly.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use serde_json::json;

use super::*;
use crate::support::npm::with_npm;

/// Needs the one package `a`, which the lock finds at `url`.
fn project<'a>(sandbox: &'a Sandbox, link: &Link, folder: &str, url: &str, npmrc: &str) -> Project<'a> {
    let filler = hex::encode(random_bytes(0, 100_000));
    let entry =
        sandbox.npm_package("a@1.0.0", &[("filler", &filler)], json!({ "resolved": format!("{url}a/-/a-1.0.0.tgz") }));
    let project = with_npm(sandbox, link, folder).with("npm_config_registry", url).with("MOCHI_FETCH_TIMEOUT", "5");
    project.npm_lock(json!({ "node_modules/a": entry }));
    project.write(".npmrc", npmrc);
    // This machine's own settings may name certificates or a proxy.
    project.with("npm_config_globalconfig", sandbox.root.join("none").display())
}

#[track_caller]
fn assert_ends(project: &Project<'_>, around: &str, expected: &str, after: &mut dyn FnMut()) {
    let case = format!("{around} {}", project.read(".npmrc"));
    match (compare(project, around, "", after).unwrap_or_else(|it| panic!("{case}: {it}")), expected.strip_prefix('!'))
    {
        (Err(said), Some(part)) => assert_says!(said, part),
        (end, _) => assert_eq!(end.as_ref().map(packages), Ok(expected.into()), "{case}"),
    }
}

struct Certificate {
    made: rcgen::Certificate,
    key: KeyPair,
    params: CertificateParams,
}

impl Certificate {
    fn new(common_name: &str, hosts: &[&str], issuer: Option<&Self>, change: fn(&mut CertificateParams)) -> Self {
        let mut params = CertificateParams::new(Vec::from_iter(hosts.iter().map(|host| host.to_string()))).unwrap();
        params.distinguished_name.push(DnType::CommonName, common_name);
        // What `openssl req -x509` makes is an authority.
        params.is_ca = if issuer.is_some() { IsCa::NoCa } else { IsCa::Ca(BasicConstraints::Unconstrained) };
        change(&mut params);
        let key = KeyPair::generate().unwrap();
        let made = match issuer {
            Some(issuer) => params.signed_by(&key, &Issuer::from_params(&issuer.params, &issuer.key)),
            None => params.self_signed(&key),
        };
        Self { made: made.unwrap(), key, params }
    }

    #[expect(deprecated, reason = "ring is the provider that mochi builds with")]
    fn serve(&self, sandbox: &Sandbox, clients_of: Option<&Self>) -> Link {
        let verifier = clients_of.map_or(rustls::server::WebPkiClientVerifier::no_client_auth(), |authority| {
            let mut roots = rustls::RootCertStore::empty();
            roots.add(authority.made.der().clone()).unwrap();
            rustls::server::WebPkiClientVerifier::builder(roots.into()).build().unwrap()
        });
        let key = rustls::pki_types::PrivatePkcs8KeyDer::from(self.key.serialize_der());
        let builder = rustls::ServerConfig::builder().with_client_cert_verifier(verifier);
        let config = builder.with_single_cert(vec![self.made.der().clone()], key.into()).unwrap();
        Link::behind(sandbox.registry(), Model { tls: true, ..Model::default() }, Some(Arc::new(config).into()))
    }
}

#[test]
fn certificates_are_trusted_where_node_trusts_them() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let authority = Certificate::new("authority", &[], None, |_| ());
    let [named, common, other, client] =
        [("x", &["localhost"][..]), ("localhost", &[]), ("localhost", &["other"]), ("me", &[])]
            .map(|(name, hosts)| Certificate::new(name, hosts, Some(&authority), |_| ()));
    let own = Certificate::new("localhost", &[], None, |_| ());
    let expired =
        Certificate::new("localhost", &["localhost"], None, |it| it.not_after = rcgen::date_time_ymd(2001, 1, 1));
    let elsewhere = Certificate::new("elsewhere", &["elsewhere"], None, |_| ());
    let slim = "export SSL_CERT_FILE=/dev/null SSL_CERT_DIR=/nowhere";
    let (cafile, login) = ("cafile=ca.pem", "cafile=ca.pem\n//HOST/:certfile=me.pem\n//HOST/:keyfile=me.key");
    let cases = [
        (&named, &authority, false, "", "", "!UnknownIssuer"),
        (&named, &authority, false, slim, "", "!UnknownIssuer"),
        (&named, &authority, false, slim, cafile, "a"),
        (&named, &authority, false, "export NODE_EXTRA_CA_CERTS=ca.pem", "", "a"),
        (&common, &authority, false, "", cafile, "a"),
        (&other, &authority, false, "", cafile, "!certificate"),
        (&own, &own, false, "", cafile, "a"),
        (&own, &authority, false, "", cafile, "!certificate"),
        (&expired, &expired, false, "", cafile, "!certificate"),
        (&elsewhere, &elsewhere, false, "", cafile, "!certificate"),
        (&expired, &authority, false, "", "strict-ssl=false", "a"),
        (&named, &authority, true, "", login, "a"),
        (&named, &authority, true, "", cafile, "!CertificateRequired"),
    ];
    for (number, (server, trusted, asks_who, around, npmrc, expected)) in cases.into_iter().enumerate() {
        let link = server.serve(&sandbox, asks_who.then_some(&authority));
        let url = link.url.replace("127.0.0.1", "localhost");
        let npmrc = npmrc.replace("HOST", url.trim_start_matches("https://").trim_end_matches('/'));
        let project = project(&sandbox, &link, &format!("case{number}"), &url, &npmrc);
        project.write("ca.pem", trusted.made.pem());
        project.write("me.pem", client.made.pem());
        project.write("me.key", client.key.serialize_pem());
        assert_ends(&project, around, expected, &mut || ());
        if npmrc.contains("strict-ssl") {
            assert_says!(project.ok("install --mode eager").stderr, "warning: npm's `strict-ssl` is off");
        }
    }
}

/// A SOCKS5 proxy that sends every connection to `link`.
fn socks(link: &Link) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, target) = (format!("socks5://{}", listener.local_addr().unwrap()), link.url[7..].replace('/', ""));
    let relay = move |mut client: TcpStream| {
        for answer in [&[5, 0][..], &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]] {
            client.read(&mut [0; 300]).and_then(|_| client.write_all(answer))?;
        }
        let server = TcpStream::connect(&target)?;
        for (mut from, mut to) in [(client.try_clone()?, server.try_clone()?), (server, client)] {
            std::thread::spawn(move || std::io::copy(&mut from, &mut to).and(to.shutdown(std::net::Shutdown::Both)));
        }
        std::io::Result::Ok(())
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(|client| drop(relay(client))));
    url
}

#[test]
fn requests_take_npms_route() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let links = [(); 3].map(|()| Link::new(sandbox.registry()));
    let ([direct, one, two], socks) = ([0, 1, 2], socks(&links[2]));
    let cases = [
        ("http_proxy=ONE", "", one),
        ("HTTPS_PROXY=ONE", "", one),
        ("HTTPS_PROXY=ONE HTTP_PROXY=TWO", "", one),
        ("HTTPS_PROXY=ONE", "proxy=TWO", two),
        ("HTTP_PROXY=ONE", "noproxy=x,localhost", direct),
        ("HTTP_PROXY=ONE NO_PROXY=localhost", "", direct),
        ("HTTP_PROXY=ONE NO_PROXY=localhost", "noproxy=host", direct),
        ("HTTP_PROXY=ONE", "noproxy=host", one),
        ("ALL_PROXY=SOCKS", "", direct),
        ("HTTPS_PROXY=SOCKS", "", two),
    ];
    for (number, (variables, npmrc, expected)) in cases.into_iter().enumerate() {
        let fill =
            |text: &str| text.replace("ONE", &links[1].url).replace("TWO", &links[2].url).replace("SOCKS", &socks);
        let url = links[0].url.replace("127.0.0.1", "localhost");
        let project = project(&sandbox, &links[0], &format!("case{number}"), &url, &fill(npmrc));
        assert_ends(&project, &format!("export {}", fill(variables)), "a", &mut || {
            let asked = Vec::from_iter((0..3).filter(|&at| links[at].count(".tgz") > 0));
            assert_eq!(asked, [expected], "{variables} {npmrc}");
            links.iter().for_each(Link::reset);
        });
    }
}

#[test]
fn a_login_in_the_url_and_a_token_make_one_header() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let url = link.url.replace("//", "//user:pass@");
    let token = format!("{}:_authToken=token", &link.url["http:".len()..]);
    for (folder, npmrc, header) in [("both", &*token, "Bearer token"), ("login", "", "Basic dXNlcjpwYXNz")] {
        assert_ends(&project(&sandbox, &link, folder, &url, npmrc), "", "a", &mut || {
            assert_eq!(Vec::from_iter(link.log().into_iter().map(|seen| seen.authorization)), [Some(header.into())]);
            link.reset();
        });
    }
}

#[test]
fn odd_servers_give_the_right_bytes() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let [link, rangeless] =
        [false, true].map(|no_ranges| Link::with(sandbox.registry(), Model { no_ranges, ..Model::default() }));
    let cases = [
        (&link, vec![Fault::Gzip]),
        (&rangeless, vec![Fault::Cut]),
        (&link, vec![Fault::CutAtTheEnd]),
        (&link, vec![Fault::Cut, Fault::Cut]),
    ];
    let inject = |link: &Link, faults: &[Fault]| {
        let mut faults = Vec::from(faults).into_iter();
        link.inject(move |_| faults.next());
    };
    let reference = project(&sandbox, &link, "reference", &link.url, "");
    inject(&link, &[Fault::Gzip]);
    let expected = compare(&reference, "", "", &mut || inject(&link, &[Fault::Gzip])).unwrap().unwrap();
    // npm gives up on some of these, where the right bytes can be had.
    let labelled = (&link, vec![Fault::Header(200, "content-encoding", "gzip".into())]);
    for (number, (link, faults)) in
        cases.into_iter().chain([labelled, (&link, vec![Fault::CutGzip, Fault::Gzip])]).enumerate()
    {
        let project = project(&sandbox, link, &format!("case{number}"), &link.url, "").home(&format!("store{number}"));
        link.reset();
        inject(link, &faults);
        assert!(!project.ok("install --mode eager").stderr.contains("warning"));
        assert_eq!(tree(&project), expected);
        let statuses = Vec::from_iter(link.log().iter().map(|seen| seen.status));
        assert_eq!(statuses, [&[200][..], &[200, 200], &[200, 416], &[200, 206, 206], &[200], &[200, 200]][number]);
    }
}

#[test]
fn an_index_may_come_in_gzip() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sandbox.project_of("app", &Package::many(1, 10)).via(&link);
    link.inject(|_| Some(Fault::Gzip));
    project.ok("install --mode eager");
    assert_eq!(project.read_dep("p0/id.txt"), "p0@1.0.0");
}

#[test]
fn a_mirror_is_used_without_npm_to_ask() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let public = sandbox.folder("").sh("npm config get registry --globalconfig none").stdout.trim().to_owned();
    // Were the mirror passed by, the request would end at this proxy, which is nobody.
    let project = project(&sandbox, &link, "app", &public, "proxy=http://127.0.0.1:1\nnoproxy=127.0.0.1");
    project.with("npm_config_registry", &link.url).with("PATH", "/nowhere").ok("install --mode eager");
    assert_eq!(link.count("a-1.0.0.tgz"), 1);
}

#[test]
fn an_optional_package_that_does_not_arrive_is_left_out() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let package = |name: &str, mut more: serde_json::Value| {
        more["resolved"] = format!("{}{name}/-/{name}-1.0.0.tgz", link.url).into();
        sandbox.npm_package(&format!("{name}@1.0.0"), &[], more)
    };
    let project = with_npm(&sandbox, &link, "app");
    project.npm_lock(json!({
        "node_modules/a": package("a", json!({})),
        "node_modules/extra": package("extra", json!({ "optional": true, "dependencies": { "gone": "1", "helper": "1" } })),
        "node_modules/gone": package("gone", json!({ "optional": true })),
        "node_modules/helper": package("helper", json!({ "optional": true })),
    }));
    link.fail("gone", usize::MAX, Fault::Status(404));
    project.sh("npm ci");
    let theirs = tree(&project);
    project.sh("rm -r node_modules");
    assert_says!(project.ok("install --mode eager").stderr, "warning: leaving out an optional package", "`gone`");
    assert_eq!((packages(&tree(&project)), tree(&project)), ("a".into(), theirs));
    link.heal();
    link.reset();
    project.ok("run -- true");
    assert_eq!(link.log().len(), 0);
    project.ok("install --mode eager");
    assert_eq!(packages(&tree(&project)), "a extra gone helper");
    link.fail("a-1", usize::MAX, Fault::Status(404));
    assert_says!(project.checkout("other").home("empty").fails("install --mode eager"), "`a`");
}
