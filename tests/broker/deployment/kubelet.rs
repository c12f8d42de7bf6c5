//! Gives a pod its volumes and Secrets, below a temporary root, and starts it.

use std::fs;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tempfile::TempDir;

use super::manifest::Manifest;
use super::pod;
use super::tools::{items, text};
use crate::support::tls::Authority;
use crate::support::{Broker, Launch};

/// The directories that manifests mount volumes in.
const MOUNTS: [&str; 3] = ["/etc/quintet", "/var/lib/quintet", "/var/log/quintet"];

/// Every Secret has the same keys: a server's certificate, and a token for each user or sink.
pub struct Kubelet {
    root: TempDir,
    secret: TempDir,
}

impl Kubelet {
    pub fn new() -> Self {
        let [root, secret] = [(); 2].map(|()| TempDir::new().unwrap());
        fs::set_permissions(&root, Permissions::from_mode(0o755)).unwrap();
        Authority::new("cluster").install(secret.path());
        for key in ["sender", "shipper", "worker", "store"] {
            fs::write(secret.path().join(key), format!("{key}-token\n")).unwrap();
        }
        Self { root, secret }
    }

    /// Where a path of the container is.
    pub fn path(&self, in_container: &str) -> PathBuf {
        self.moved(in_container).into()
    }

    pub fn start(&self, manifest: &Manifest) -> Broker {
        self.mount(manifest);
        let variables = pod::environment(manifest).into_iter();
        pod::run(manifest, variables.map(|(name, value)| (name, self.moved(&value))).collect())
    }

    /// Writes the volumes' files, or writes them again.
    pub fn mount(&self, manifest: &Manifest) {
        let volumes = manifest.pod()["spec"]["volumes"].as_array().cloned().unwrap_or_default();
        for mount in items(&manifest.container()["volumeMounts"]) {
            let directory = self.path(text(&mount["mountPath"]));
            fs::create_dir_all(&directory).unwrap();
            if mount["readOnly"] != true {
                pod::open_to_pod(manifest, &directory);
                continue;
            }
            let volume = volumes.iter().find(|volume| volume["name"] == mount["name"]).unwrap();
            let sources = volume["projected"]["sources"].as_array();
            for source in sources.map_or(std::slice::from_ref(volume), Vec::as_slice) {
                self.project(manifest, source, &directory);
            }
        }
    }

    fn project(&self, manifest: &Manifest, source: &Value, directory: &Path) {
        let copy = |key: &str, path: &str| {
            fs::copy(self.secret.path().join(key), directory.join(path)).expect(key);
        };
        if let Some(name) = source["configMap"]["name"].as_str() {
            for (file, contents) in manifest.config_map(name)["data"].as_object().unwrap() {
                let mut contents = self.moved(text(contents));
                for port in items(&manifest.container()["ports"]) {
                    let everywhere = format!("\":{}\"", port["containerPort"]);
                    contents = contents.replace(&everywhere, "\"127.0.0.1:0\"");
                }
                fs::write(directory.join(file), contents).unwrap();
            }
        } else if let Some(chosen) = source["secret"]["items"].as_array() {
            chosen.iter().for_each(|item| copy(text(&item["key"]), text(&item["path"])));
        } else {
            for file in fs::read_dir(&self.secret).unwrap() {
                let key = file.unwrap().file_name().into_string().unwrap();
                copy(&key, &key);
            }
        }
    }

    fn moved(&self, original: &str) -> String {
        let below_root = |mount| format!("{}{mount}", self.root.path().display());
        MOUNTS
            .iter()
            .fold(original.to_owned(), |text, mount| text.replace(mount, &below_root(mount)))
    }

    /// Expects that a message passes from `sender` to `worker` over TLS, and in no other way.
    #[track_caller]
    pub fn expect_secured(&self, broker: &Broker) {
        let port = broker.address("http").tcp().port();
        let run = |scheme: &str, token: &str, command: &str| {
            Launch::quintet(command)
                .env("QUINTET_URL", &format!("{scheme}://localhost:{port}"))
                .env("QUINTET_CA_CERT", self.secret.path().join("ca.crt").to_str().unwrap())
                .env("QUINTET_TOKEN", token)
                .run()
        };
        run("http", "sender-token", "send jobs plain").expect_complaint("use https://");
        assert!(!run("https", "", "send jobs anonymous").status.success());
        assert!(!run("https", "worker-token", "send jobs forbidden").status.success());
        let sent = run("https", "sender-token", "send jobs hello");
        assert!(sent.status.success(), "{sent:?}");
        assert_eq!(run("https", "worker-token", "take jobs").stdout, "hello\n");
        broker.await_depth("jobs", 0);
    }
}
