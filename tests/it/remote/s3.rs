//! The S3 gateway of SeaweedFS, on loopback and with its telemetry off.

use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use tempfile::TempDir;

use super::one_fetch_serves_another_machine;
use super::versions::Remote;
use crate::support::{Outcome, Running, peer, wait_until, write};

const IDENTITIES: &str = r#"{"identities": [{"name": "anonymous", "actions": ["Read:team", "Write:team"]}]}"#;

struct Gateway {
    address: SocketAddr,
    /// No flag moves these, and they outlast a server that is killed.
    sockets: Vec<String>,
    _process: Running,
    _folder: TempDir,
}

impl Gateway {
    fn start() -> Self {
        let folder = TempDir::new().unwrap();
        write(folder.path().join("s3.json"), IDENTITIES);
        let mut command = Command::new(peer("weed"));
        command.current_dir(&folder).env_clear().env("HOME", folder.path()).env("TMPDIR", folder.path());
        command.args(["-logtostderr", "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]);
        command.args(["-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=100"]);
        command.args(["-volume.minFreeSpace=0", "-filer", "-filer.localSocket=filer.sock"]);
        command.args(["-s3", "-s3.config=s3.json", "-s3.localSocket=s3.sock", "-s3.port.iceberg=0"]);
        let listeners = [(); 8].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let addresses = listeners.map(|listener| listener.local_addr().unwrap());
        let mut sockets = Vec::new();
        for (part, ports) in ["master", "volume", "filer", "s3"].iter().zip(addresses.chunks(2)) {
            command.arg(format!("-{part}.port={}", ports[0].port()));
            command.arg(format!("-{part}.port.grpc={}", ports[1].port()));
            sockets.push(format!("/tmp/seaweedfs-{part}-grpc-{}.sock", ports[1].port()));
        }
        let (master, filer, address) = (addresses[0], addresses[4], addresses[6]);
        let process = Running::start(&mut command);
        let status = |arguments: &[&str]| {
            let mut curl = Command::new("curl");
            curl.args(["--silent", "--noproxy", "*", "--output", "/dev/null", "--write-out", "%{http_code}"]);
            Outcome::of(curl.args(arguments)).stdout
        };
        // A bucket is a folder of the filer's.
        wait_until("the bucket is made", || {
            status(&["--request", "POST", &format!("http://{filer}/buckets/team/")]) == "201"
        });
        // For its first 15 seconds, the master holds up whatever needs a further volume.
        wait_until("the bucket has volumes", || {
            status(&[&format!("http://{master}/vol/grow?collection=team&count=2")]) == "200"
        });
        wait_until("the gateway stores files", || {
            status(&["--request", "PUT", "--data", "text", &format!("http://{address}/team/probe")]) == "200"
        });
        Self { address, sockets, _process: process, _folder: folder }
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.sockets.iter().for_each(|socket| _ = std::fs::remove_file(socket));
    }
}

#[test]
#[ignore = "needs weed"]
fn through_seaweedfs() {
    let gateway = Gateway::start();
    one_fetch_serves_another_machine(&format!("http://{}/team/cache", gateway.address));
    Remote { scheme: "http", address: gateway.address, path: "/team/cache" }.moves_only_the_changed_files();
}
