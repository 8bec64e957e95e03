//! HTTPS with a certificate authority of the test's own, and proxies.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio_rustls::TlsAcceptor;

use crate::support::{Fault, Server, Workspace, read, write};

const PAYLOAD: &str = "the payload";
/// For `ann` and `p@ss`.
const PROXY_LOGIN: &str = "Basic YW5uOnBAc3M=";

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

/// A file server behind TLS, and a proxy that asks for a login and leads only to that server.
struct Site {
    files: Server,
    secure: SocketAddr,
    proxy: SocketAddr,
    /// The first line of each request to the proxy that had the login.
    proxied: Arc<Mutex<Vec<String>>>,
    authority_pem: String,
    authority_der: Vec<u8>,
    _runtime: Runtime,
}

impl Site {
    fn certified_for(host: &str) -> Self {
        let (authority, key) = (authority("the site's authority"), KeyPair::generate().unwrap());
        let certificate = CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, &authority);
        let key = rustls::pki_types::PrivatePkcs8KeyDer::from(key.serialize_der());
        #[allow(deprecated, reason = "ring is the only provider that is built")]
        let config = rustls::ServerConfig::builder().with_no_client_auth();
        let config = config.with_single_cert(vec![certificate.unwrap().into()], key.into());
        let acceptor = TlsAcceptor::from(Arc::new(config.unwrap()));

        let files = Server::start();
        files.serve("/f", PAYLOAD);
        let plain: SocketAddr = files.url("").trim_start_matches("http://").parse().unwrap();
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_io().build().unwrap();
        let secure = listen(&runtime, move |stream| {
            let handshake = acceptor.accept(stream);
            async move { copy_bidirectional(&mut handshake.await?, &mut TcpStream::connect(plain).await?).await }
        });
        let proxied = Arc::<Mutex<Vec<String>>>::default();
        let log = Arc::clone(&proxied);
        let proxy = listen(&runtime, move |stream| proxy(stream, plain, secure, Arc::clone(&log)));
        Self {
            files,
            secure,
            proxy,
            proxied,
            authority_pem: authority.pem(),
            authority_der: authority.der().to_vec(),
            _runtime: runtime,
        }
    }

    /// A workspace that trusts `authority_pem`, and whose `@foo` downloads `/f` without a checksum.
    fn workspace(&self, authority_pem: &str) -> Workspace {
        let mut workspace = Workspace::new();
        write(workspace.outside("ca.pem"), authority_pem);
        workspace.set_env("SSL_CERT_FILE", workspace.outside("ca.pem"));
        workspace.rule("foo", &format!("ctx.download('https://{}/f', 'f')", self.secure));
        workspace
    }

    fn proxied(&self) -> Vec<String> {
        self.proxied.lock().unwrap().clone()
    }
}

fn listen<F: Future<Output: Send> + Send + 'static>(
    runtime: &Runtime,
    serve: impl Fn(TcpStream) -> F + Send + 'static,
) -> SocketAddr {
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    runtime.spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve(stream));
        }
    });
    address
}

async fn proxy(
    client: TcpStream,
    plain: SocketAddr,
    secure: SocketAddr,
    log: Arc<Mutex<Vec<String>>>,
) -> std::io::Result<()> {
    let (mut client, mut head) = (BufReader::new(client), String::new());
    while client.read_line(&mut head).await? > "\r\n".len() {}
    if !head.to_lowercase().contains(&format!("proxy-authorization: {PROXY_LOGIN}\r\n").to_lowercase()) {
        let challenge = "HTTP/1.1 407 Who\r\nProxy-Authenticate: Basic\r\nContent-Length: 0\r\n\r\n";
        return client.write_all(challenge.as_bytes()).await;
    }
    log.lock().unwrap().extend(head.lines().next().map(str::to_owned));
    let is_tunnel = head.starts_with("CONNECT");
    let mut server = TcpStream::connect(if is_tunnel { secure } else { plain }).await?;
    if is_tunnel {
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    } else {
        server.write_all(head.replacen(&format!("http://{plain}"), "", 1).as_bytes()).await?;
    }
    copy_bidirectional(&mut client, &mut server).await.map(drop)
}

#[test]
fn a_trusted_server_needs_no_checksum() {
    let site = Site::certified_for("127.0.0.1");
    assert_eq!(read(site.workspace(&site.authority_pem).fetch("@foo").join("f")), PAYLOAD);
}

#[test]
fn without_a_checksum_or_a_validator_a_broken_transfer_starts_over() {
    let site = Site::certified_for("127.0.0.1");
    site.files.fault("/f", Fault::Cut);
    assert_eq!(read(site.workspace(&site.authority_pem).fetch("@foo").join("f")), PAYLOAD);
    let ranges: Vec<_> =
        site.files.requests().iter().map(|request| request.headers.contains_key("range")).collect();
    assert_eq!(ranges, [false, false]);
}

#[test]
fn an_untrusted_certificate_is_refused() {
    let site = Site::certified_for("127.0.0.1");
    let workspace = site.workspace(&authority("another authority").pem());
    workspace
        .run(&["fetch", "@foo"])
        .fails()
        .mentions("certificate")
        .mentions("SSL_CERT_FILE")
        .omits("attempts");
    assert!(site.files.requests().is_empty());
}

#[test]
fn a_certificate_for_another_host_is_refused() {
    let site = Site::certified_for("other.invalid");
    site.workspace(&site.authority_pem).run(&["fetch", "@foo"]).fails().mentions("not valid for name");
    assert!(site.files.requests().is_empty());
}

#[test]
fn only_https_needs_certificates() {
    let site = Site::certified_for("127.0.0.1");
    let (workspace, file) = (site.workspace(""), site.files.serve("/plain", PAYLOAD));
    workspace.run(&["fetch", "@foo"]).fails().mentions("no certificate authority");
    workspace.rule("bar", &format!("ctx.download('{}', 'f', '{}')", file.url, file.sha256)).fetch("@bar");
}

#[test]
fn a_proxy_gets_its_login_and_the_server_does_not() {
    let site = Site::certified_for("127.0.0.1");
    let mut workspace = site.workspace(&site.authority_pem);
    workspace.set_env("HTTPS_PROXY", format!("http://ann:p%40ss@{}/", site.proxy));
    assert_eq!(read(workspace.fetch("@foo").join("f")), PAYLOAD);
    assert_eq!(site.proxied(), [format!("CONNECT {} HTTP/1.1", site.secure)]);
    assert!(!site.files.requests()[0].headers.keys().any(|name| name.contains("authorization")));
}

#[test]
fn a_refused_or_malformed_proxy_login_is_not_shown() {
    let site = Site::certified_for("127.0.0.1");
    for (scheme, complaint) in [("http", "proxy authorization required"), ("gopher", "$https_proxy must")] {
        let mut workspace = site.workspace(&site.authority_pem);
        workspace.set_env("https_proxy", format!("{scheme}://ann:hush@{}", site.proxy));
        workspace.run(&["fetch", "@foo"]).fails().mentions(complaint).omits("hush").omits("attempts");
    }
    assert!(site.files.requests().is_empty());
}

#[test]
fn plain_http_has_its_own_proxy_which_repo_env_can_name() {
    let site = Site::certified_for("127.0.0.1");
    let (workspace, file) = (site.workspace(&site.authority_pem), site.files.serve("/plain", "plain"));
    workspace.rule("bar", &format!("ctx.download('{}', 'f', '{}')", file.url, file.sha256));
    let flag = format!("--repo_env=http_proxy=ann:p%40ss@{}", site.proxy);
    workspace.run(&["fetch", "@foo", "@bar", &flag]).succeeds();
    assert_eq!(site.proxied(), [format!("GET {} HTTP/1.1", file.url)]);
}

#[test]
fn no_proxy_exempts_hosts() {
    let site = Site::certified_for("127.0.0.1");
    for hosts in ["other.invalid, 127.0.0.1", "127.0.0.0/8", "*"] {
        let mut workspace = site.workspace(&site.authority_pem);
        workspace.set_env("https_proxy", format!("ann:p%40ss@{}", site.proxy));
        workspace.set_env("no_proxy", hosts);
        workspace.fetch("@foo");
    }
    assert!(site.proxied().is_empty());
}

#[test]
fn bazelrc_can_give_the_proxy_and_the_trust_store_as_java_properties() {
    let site = Site::certified_for("127.0.0.1");
    let workspace = site.workspace(&authority("another authority").pem());
    let head = b"\xFE\xED\xFE\xED\0\0\0\x02\0\0\0\x01\0\0\0\x02\0\x02ca\0\0\0\0\0\0\0\0\0\x05X.509";
    let length = u32::try_from(site.authority_der.len()).unwrap().to_be_bytes();
    let properties = [
        "javax.net.ssl.trustStore=tools/company.jks",
        "https.proxyHost=127.0.0.1",
        &format!("https.proxyPort={}", site.proxy.port()),
        "https.proxyUser=ann",
        "https.proxyPassword=p@ss",
    ];
    workspace.file(".bazelrc", properties.map(|each| format!("startup --host_jvm_args -D{each}\n")).concat());
    workspace.run(&["fetch", "@foo"]).fails().mentions("company.jks").mentions("SSL_CERT_FILE");

    workspace.file("tools/company.jks", [&head[..], &length, &site.authority_der].concat());
    assert_eq!(read(workspace.fetch("@foo").join("f")), PAYLOAD);
    assert_eq!(site.proxied().len(), 2);
}

#[test]
fn only_a_checksum_lets_a_redirect_lead_to_plain_http() {
    let site = Site::certified_for("127.0.0.1");
    let (workspace, plain) = (site.workspace(&site.authority_pem), site.files.serve("/plain", PAYLOAD));
    (0..2).for_each(|_| site.files.fault("/f", Fault::Redirect(plain.url.clone())));
    workspace.run(&["fetch", "@foo"]).fails().mentions("from https to plain http");
    assert_eq!(site.files.requested_paths(), ["/f"]);
    workspace.rule("bar", &format!("ctx.download('https://{}/f', 'f', '{}')", site.secure, plain.sha256));
    workspace.fetch("@bar");
    assert_eq!(site.files.requested_paths(), ["/f", "/plain"]);
}
