//! Canonical repository names, which differ between releases.

use anyhow::Result;

use super::{ModuleKey, Version};
use crate::label::RepoName;
use crate::release::{RepoRuleGroups, Series};
use crate::workspace::Settings;

/// Modules whose repositories have no suffix, since Bazel itself refers to them.
const WELL_KNOWN: [&str; 3] = ["bazel_tools", "local_config_platform", "platforms"];

#[derive(Clone, Copy)]
pub(super) struct Naming {
    pub(super) separator: char,
    pub(super) repo_rule_groups: RepoRuleGroups,
}

impl Naming {
    pub(super) fn new(series: &Series, settings: &Settings) -> Self {
        let separator = if series.plus_in_names || settings.plus_in_repo_names { '+' } else { '~' };
        Self { separator, repo_rule_groups: series.repo_rule_groups }
    }

    /// Returns the canonical name of a module's repository. Pass the version only if several versions are selected.
    pub(super) fn module(self, name: &str, version: Option<&Version>) -> Result<RepoName> {
        let suffix = match (self.separator, version) {
            _ if name.is_empty() || WELL_KNOWN.contains(&name) => String::new(),
            // On Windows, a tilde before a digit looks like a short file name.
            ('~', Some(version)) => format!("~v{version}"),
            (separator, version) => format!("{separator}{}", version.map_or("", Version::as_str)),
        };
        Ok(RepoName::new(&format!("{name}{suffix}"))?)
    }

    /// Returns the prefix of the names of an extension's repositories. If two prefixes clash, the caller raises
    /// `number`, which starts at 1.
    pub(super) fn group(
        self,
        host: &RepoName,
        name: &str,
        number: usize,
        isolation: Option<(&ModuleKey, &str)>,
    ) -> String {
        let separator = self.separator;
        let host = if host.is_main() && separator == '~' { "_main" } else { host.as_str() };
        let number = if number > 1 { number.to_string() } else { String::new() };
        match isolation {
            None => format!("{host}{separator}{name}{number}"),
            Some((ModuleKey { name: module, version }, variable)) => {
                [host, &format!("_{name}{number}"), module, version.as_str(), variable]
                    .join(&separator.to_string())
            }
        }
    }
}
