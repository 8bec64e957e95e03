//! A module registry on a [`Server`].

use serde_json::json;

use super::{Archive, Served, Server};

pub struct Registry<'a> {
    index: &'a Server,
    archives: &'a Server,
}

impl<'a> Registry<'a> {
    /// The index is below `/registry`, and the modules' archives below `/archives`.
    pub fn on(server: &'a Server) -> Self {
        server.serve("/registry/bazel_registry.json", "{}");
        Self { index: server, archives: server }
    }

    pub fn with_archives_on(self, archives: &'a Server) -> Self {
        Self { archives, ..self }
    }

    pub fn flag(&self) -> String {
        format!("--registry={}", self.index.url("/registry"))
    }

    /// Adds a module. `declarations` follow `module(…)` in its `MODULE.bazel`, which joins `files` in its archive.
    pub fn module(&self, name: &str, version: &str, declarations: &str, files: &[(&str, &str)]) -> Served {
        let module = format!("module(name = \"{name}\", version = \"{version}\")\n{declarations}\n");
        let archive = Archive::of(files).file("MODULE.bazel", &module).tar_gz();
        let served = self.archives.serve(&format!("/archives/{name}-{version}.tar.gz"), archive);
        let folder = format!("/registry/modules/{name}/{version}");
        self.index.serve(&format!("{folder}/MODULE.bazel"), module);
        self.index.serve(
            &format!("{folder}/source.json"),
            json!({"url": served.url, "integrity": served.integrity()}).to_string(),
        );
        served
    }
}
