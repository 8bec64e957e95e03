//! Which of the user's settings can shape a tree.
//!
//! Identities, proxies, credentials, aliases and the like cannot, and a value that does what git's default does
//! counts as none. So most users record the same values, and share their trees.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use super::call::Variables;
use super::config::{Config, Entry, Scope, boolean};
use crate::digest::{Digest, Fingerprint};
use crate::inputs::GitSetting;

/// Pairs each key with the values that give the same files as git's default.
type Keys = &'static [(&'static str, &'static [&'static str])];

const CHECKOUT: Keys = &[
    ("core.autocrlf", &["false", "input"]),
    ("core.eol", &["lf", "native"]),
    ("core.symlinks", &["true"]),
    ("core.sparsecheckout", &["false"]),
    ("core.ignorecase", &["false"]),
    ("attr.tree", &[]),
];
const APPLY: Keys =
    &[("apply.whitespace", &["warn", "nowarn"]), ("apply.ignorewhitespace", &["false", "none", "never"])];
const LFS: Keys = &[("lfs.fetchinclude", &["false"]), ("lfs.fetchexclude", &["false"])];

const CONVERTING_ATTRIBUTES: [&str; 7] =
    ["text", "eol", "crlf", "binary", "ident", "filter", "working-tree-encoding"];

pub(super) struct Settings {
    config: Config,
    /// The lines of the user's attribute files that can change contents, with the setting that names the file.
    attributes: Vec<(String, Scope)>,
}

/// How one group of settings departs from git's defaults.
#[derive(Default)]
pub(super) struct Effect {
    non_defaults: Vec<String>,
    /// This is set if one of them holds only in some directories.
    pub(super) is_conditional: bool,
    /// If the result cannot be predicted from the settings, this says why.
    pub(super) nondeterminism: Option<String>,
}

impl Effect {
    pub(super) fn digest(&self) -> Digest {
        if self.non_defaults.is_empty() {
            return GitSetting::untouched();
        }
        let mut fingerprint = Fingerprint::new("git settings");
        for non_default in &self.non_defaults {
            fingerprint.field(non_default);
        }
        fingerprint.finish()
    }

    fn add(&mut self, name: &str, value: &str, scope: &Scope) {
        let condition = match scope {
            Scope::Always => "",
            Scope::Inherited => "inherited",
            Scope::Conditional(condition) => {
                self.is_conditional = true;
                condition
            }
        };
        self.non_defaults.extend([name, value, condition].map(str::to_owned));
    }

    fn add_nondeterminism(&mut self, reason: String) {
        self.add("unpredictable", &reason, &Scope::Always);
        self.nondeterminism = Some(reason);
    }
}

impl Settings {
    pub(super) fn load(variables: &Variables) -> io::Result<Self> {
        let config = Config::load(variables)?;
        let mut attributes = Vec::new();
        for (file, scope) in attribute_files(&config) {
            // git, too, passes over a file that it cannot read.
            let text = std::fs::read(file).unwrap_or_default();
            let lines = converting_lines(&String::from_utf8_lossy(&text));
            attributes.extend(lines.into_iter().map(|line| (line, scope.clone())));
        }
        Ok(Self { config, attributes })
    }

    /// Returns the filters that the user's own attributes name.
    pub(super) fn filters(&self) -> BTreeSet<String> {
        self.attributes.iter().flat_map(|(line, _)| filters_in(line)).collect()
    }

    pub(super) fn effect(&self, setting: &GitSetting) -> Effect {
        let mut effect = Effect::default();
        match setting {
            GitSetting::Checkout => {
                self.add_keys(&mut effect, CHECKOUT);
                self.add_variable(&mut effect, "GIT_ATTR_SOURCE");
                self.attributes.iter().for_each(|(line, scope)| effect.add("attributes", line, scope));
                self.add_hook(&mut effect, "post-index-change");
                self.add_hook(&mut effect, "reference-transaction");
                let has_patterns = |template: &PathBuf| template.join("info/sparse-checkout").exists();
                if self.config.templates().iter().any(has_patterns) {
                    effect.add_nondeterminism("git's template has patterns for a sparse checkout".into());
                }
            }
            GitSetting::Submodules => {
                let selects = |entry: &&Entry| {
                    entry.key.starts_with("submodule.")
                        && [".active", ".update"].iter().any(|name| entry.key.ends_with(name))
                };
                for Entry { key, value, scope } in self.config.entries.iter().filter(selects) {
                    effect.add(key, value, scope);
                }
                self.add_hook(&mut effect, "post-checkout");
            }
            GitSetting::Apply => {
                self.add_keys(&mut effect, APPLY);
                // `core.whitespace` says which errors `git apply` fixes, so it counts only if some are fixed.
                if !effect.non_defaults.is_empty() {
                    self.add_keys(&mut effect, &[("core.whitespace", &[])]);
                }
            }
            GitSetting::Filter(name) => self.add_filter(&mut effect, name),
        }
        effect
    }

    fn add_keys(&self, effect: &mut Effect, keys: &[(&str, &[&str])]) {
        for (key, defaults) in keys {
            let entries = self.config.candidates(key);
            // A default value counts once it follows another value, since it may undo that one.
            for entry in entries.iter().skip_while(|entry| defaults.contains(&normalised(&entry.value))) {
                effect.add(key, normalised(&entry.value), &entry.scope);
            }
        }
    }

    fn add_variable(&self, effect: &mut Effect, name: &str) {
        let value = self.config.variable(name).unwrap_or_default().to_string_lossy();
        if normalised(&value) != "false" {
            effect.add(name, normalised(&value), &Scope::Always);
        }
    }

    fn add_hook(&self, effect: &mut Effect, name: &str) {
        let chosen = self.config.candidates("core.hookspath");
        let chosen = chosen.iter().map(|entry| self.config.expand(&entry.value));
        let mut directories =
            chosen.chain(self.config.templates().into_iter().map(|path| path.join("hooks")));
        // From git 2.54 on, the configuration can define a hook too.
        let is_configured = |entry: &Entry| {
            entry.key.starts_with("hook.") && entry.key.ends_with(".event") && entry.value == name
        };
        // A relative directory lies in the tree that is checked out.
        if self.config.entries.iter().any(is_configured)
            || directories.any(|directory| directory.is_relative() || directory.join(name).is_file())
        {
            effect.add_nondeterminism(format!("git is set up to run a {name} hook"));
        }
    }

    /// A filter is a program of the user's, which may decrypt with their key. Only Git LFS is known to
    /// give the same files to all, and only while its failures are errors.
    fn add_filter(&self, effect: &mut Effect, name: &str) {
        let [smudge, process, required] =
            ["smudge", "process", "required"].map(|key| format!("filter.{name}.{key}"));
        self.add_keys(effect, &[(&smudge, &["false", "cat"]), (&process, &["false"])]);
        if effect.non_defaults.is_empty() {
            return;
        }
        if name != "lfs" {
            return effect.add_nondeterminism(format!("git ran this user's program for the filter {name}"));
        }
        self.add_keys(effect, LFS);
        self.add_variable(effect, "GIT_LFS_SKIP_SMUDGE");
        let values = |key| self.config.candidates(key).into_iter().map(|entry| normalised(&entry.value));
        let skips =
            self.config.variable("GIT_LFS_SKIP_DOWNLOAD_ERRORS").unwrap_or_default().to_string_lossy();
        if values(&required).next().is_none()
            || values(&required).any(|value| value != "true")
            || values("lfs.skipdownloaderrors").chain([normalised(&skips)]).any(|value| value != "false")
        {
            effect.add_nondeterminism("Git LFS is set up to pass over its failures".into());
        }
    }
}

/// Spells every boolean as `true` or `false`. An empty value is false.
fn normalised(value: &str) -> &str {
    boolean(value).map_or(value, |value| if value { "true" } else { "false" })
}

/// Returns the attribute files outside the clone, from the lowest precedence to the highest.
fn attribute_files(config: &Config) -> Vec<(PathBuf, Scope)> {
    let mut files = Vec::new();
    if config.variable("GIT_ATTR_NOSYSTEM").is_none_or(|value| normalised(&value.to_string_lossy()) != "true")
    {
        let mut path = std::env::split_paths(config.variable("PATH").unwrap_or_default());
        let prefix = path.find(|directory| directory.join("git").is_file());
        let prefix = prefix.as_deref().and_then(Path::parent).filter(|prefix| *prefix != Path::new("/usr"));
        files.push((prefix.unwrap_or(Path::new("/")).join("etc/gitattributes"), Scope::Always));
    }
    let chosen = config.candidates("core.attributesfile");
    if chosen.iter().all(|entry| entry.scope != Scope::Always) {
        let directory =
            config.variable("XDG_CONFIG_HOME").map_or_else(|| config.expand("~/.config"), Into::into);
        files.push((directory.join("git/attributes"), Scope::Always));
    }
    files.extend(chosen.iter().map(|entry| (config.expand(&entry.value), entry.scope.clone())));
    let template =
        |directory: PathBuf| (directory.join("info/attributes"), Scope::Conditional("template".into()));
    files.extend(config.templates().into_iter().map(template));
    files
}

/// Returns the lines of an attribute file that can change contents, and not those about diffs, merges or exports.
fn converting_lines(text: &str) -> Vec<String> {
    let lines = || text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let converts = |line: &str| {
        line.split_whitespace().skip(1).any(|attribute| {
            let name = attribute.trim_start_matches(['-', '!']).split('=').next().unwrap_or_default();
            CONVERTING_ATTRIBUTES.contains(&name)
        })
    };
    let has_macro = lines().any(|line| line.starts_with("[attr]") && converts(line));
    lines().filter(|line| has_macro || converts(line)).map(str::to_owned).collect()
}

/// Returns the filters that lines of attributes name.
pub(super) fn filters_in(text: &str) -> impl Iterator<Item = String> {
    let words =
        text.lines().filter(|line| !line.trim_start().starts_with('#')).flat_map(str::split_whitespace);
    words.filter_map(|word| word.strip_prefix("filter=")).map(str::to_owned)
}
