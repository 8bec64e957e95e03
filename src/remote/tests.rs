//! What an earlier release uploaded is still read. The keys are given here, since a later release may compute others.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use super::*;
use crate::inputs::Input;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/remote-format-");
const KEY: &str = "d50f29aa581d9ccb5097d9eb63be665bd83605acdd2849e24c2807653328c5f6";
const VALUE_OF_TEXT: &str = "82ff0e552e140bc0b5d1f1e5e0edbcd5c723898ce052a73d01a0b679508664e5";

fn serve_the_sample(format: u32) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let file = std::fs::read(format!("{SAMPLE}{format}{}", head[0].split(' ').nth(1).unwrap()));
            let (status, body) = file.map_or((404, Vec::new()), |body| (200, body));
            _ = write!(stream, "HTTP/1.0 {status} Status\r\n\r\n").and_then(|()| stream.write_all(&body));
        }
    });
    address
}

fn connect(format: u32) -> Remote {
    let connection = Connection {
        address: format!("http://{}", serve_the_sample(format)).parse().unwrap(),
        instance_name: String::new(),
        headers: Default::default(),
        tls_certificate: None,
        tls_identity: None,
        connect_timeout: Duration::MAX,
        timeout: Duration::MAX,
        retries: 0,
    };
    let settings = Settings { connection, uploads: Uploads::Nothing, uploads_files: false };
    let network = Network::new(Default::default(), Reporter::silent(), Interrupt::default()).unwrap();
    Remote::new(settings, network.into(), None, Reporter::silent(), Interrupt::default()).unwrap()
}

#[test]
fn format_3_is_read() {
    let (remote, scratch) = (connect(3), tempfile::tempdir().unwrap());
    let draft = Draft::new(scratch.path().join("tree"));
    let key = "ebe6debc0317f5fffb8b6885485127310c6a615050ff35649434c539d00dd328".parse().unwrap();
    let found =
        remote.find(&key, &mut |_| None, &|originals| originals.is_some(), Default::default(), &draft);
    assert!(found.unwrap().manifest.originals.is_some());
    assert_eq!(fs_err::read_to_string(draft.root().join("alias")).unwrap(), "text");
    let key = "d4c386048717e4803b0adf648daf17246131e7cc816f2a0b3651e56cbc764f7a".parse().unwrap();
    assert_eq!(remote.needs(key).unwrap(), "[//app:app]\nfoo+\n");
}

#[test]
fn format_1_is_read() {
    let remote = connect(1);
    let scratch = tempfile::tempdir().unwrap();
    let draft = Draft::new(scratch.path().join("tree"));
    let mut value_of =
        |input: &Input| (*input == Input::Env("TEXT".into())).then(|| VALUE_OF_TEXT.parse().unwrap());
    let found =
        remote.find(&KEY.parse().unwrap(), &mut value_of, &|_| true, Default::default(), &draft).unwrap();
    let read = |path| fs_err::read_to_string(draft.root().join(path)).unwrap();
    assert_eq!(["BUILD", "alias", "payload"].map(read), ["text", "#!/bin/sh", "payload"]);

    let mut payload = Vec::new();
    assert!(remote.get(&BlobName::new(&found.downloads[0].checksum, "id"), &mut payload));
    assert_eq!(payload, b"payload");
}
