//! The Starlark flags of a release with their defaults, under the keys that its hashes use.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::java_class::Class;

/// The keys of booleans. Each has a mark for 7.7.1, 8.7.0 and 9.0.0: on by default, off, or absent.
const BOOLEANS: &[(&[u8; 3], &str)] = &[
    (
        b"+++",
        "check_bzl_visibility experimental_bzl_visibility incompatible_allow_tags_propagation \
         incompatible_always_check_depset_elements incompatible_disable_objc_library_transition \
         incompatible_do_not_split_linking_cmdline incompatible_enable_deprecated_label_apis \
         incompatible_fail_on_unknown_attributes incompatible_fix_package_group_reporoot_syntax \
         incompatible_no_attr_license incompatible_package_group_has_public_syntax \
         incompatible_run_shell_command_string incompatible_unambiguous_label_stringification",
    ),
    (
        b"++.",
        "enable_bzlmod experimental_merge_fixed_and_default_shell_env \
         incompatible_depset_for_libraries_to_link_getter incompatible_java_common_parameters \
         incompatible_require_linker_input_cc_api",
    ),
    (b"+-.", "enable_workspace"),
    (
        b"+..",
        "incompatible_depset_for_java_output_source_jars incompatible_existing_rules_immutable_view \
         incompatible_new_actions_api incompatible_visibility_private_attributes_at_definition",
    ),
    (
        b"-++",
        "experimental_enable_scl_dialect experimental_rule_extension_api \
         incompatible_disallow_empty_glob incompatible_no_implicit_watch_label",
    ),
    (b"-+.", "incompatible_disallow_struct_provider_syntax incompatible_top_level_aspects_require_providers"),
    (b"--+", "incompatible_enable_proto_toolchain_resolution"),
    (
        b"---",
        "experimental_builtins_dummy experimental_cc_shared_library \
         experimental_disable_external_package experimental_enable_android_migration_apis \
         experimental_google_legacy_api experimental_isolated_extension_usages \
         experimental_platforms_api experimental_repo_remote_exec experimental_sibling_repository_layout \
         incompatible_disable_non_executable_java_binary incompatible_disable_starlark_host_transitions \
         incompatible_java_info_merge_runtime_module_flags incompatible_no_implicit_file_export \
         incompatible_no_rule_outputs_param incompatible_stop_exporting_language_modules \
         incompatible_use_cc_configure_from_rules print_test_marker",
    ),
    (
        b"--.",
        "experimental_java_library_export incompatible_disable_target_provider_fields \
         incompatible_no_package_distribs",
    ),
    (
        b"-..",
        "experimental_cc_static_library incompatible_objc_provider_remove_linking_info \
         incompatible_struct_has_no_methods incompatible_use_plus_in_repo_names",
    ),
    (
        b".++",
        "experimental_enable_first_class_macros experimental_enable_starlark_set \
         incompatible_disallow_ctx_resolve_tools incompatible_locations_prefers_executable \
         incompatible_simplify_unconditional_selects_in_rule_attrs \
         internal_bazel_only_utf_8_byte_strings",
    ),
    (b".-+", "incompatible_disable_autoloads_in_main_repo"),
    (
        b".--",
        "experimental_dormant_deps experimental_repository_ctx_execute_wasm \
         experimental_single_package_toolchain_binding \
         incompatible_disable_target_default_provider_fields incompatible_resolve_select_keys_eagerly \
         incompatible_stop_exporting_build_file_path",
    ),
    (b"..+", "experimental_starlark_type_syntax"),
    (
        b"..-",
        "add_go_exec_groups_to_binary_rules allow_experimental_loads experimental_starlark_type_checking",
    ),
];

const AUTOLOADS_OF_8: &str = "+@rules_android +@rules_python +JavaInfo +JavaPluginInfo +java_common @com_google_protobuf \
    @rules_shell ProguardSpecProvider java_binary java_import java_library java_package_configuration \
    java_plugin java_runtime java_test java_toolchain";

/// On by default, though its key has the sign for off.
pub(super) const BYTE_STRINGS: &str = "internal_bazel_only_utf_8_byte_strings";

pub(super) const AUTOLOADS: &str = "incompatible_autoload_externally";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum FlagValue {
    Flag(bool),
    Number(i64),
    Text(String),
    /// Sorted, and each once.
    Names(Vec<String>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct StarlarkFlags(pub(super) BTreeMap<String, FlagValue>);

impl FlagValue {
    pub(super) fn names<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        let mut names: Vec<_> = names.filter(|name| !name.is_empty()).map(str::to_owned).collect();
        names.sort_unstable();
        names.dedup();
        Self::Names(names)
    }
}

/// The keys that are no booleans, with marks that tell only whether a release has them.
fn others(autoloads: FlagValue) -> [(&'static [u8; 3], &'static str, FlagValue); 9] {
    let none = || FlagValue::Names(Vec::new());
    [
        (b"+++", AUTOLOADS, autoloads),
        (b"+++", "experimental_builtins_bzl_path", FlagValue::Text("%bundled%".to_owned())),
        (b"+++", "experimental_builtins_injection_override", none()),
        (b"+++", "max_computation_steps", FlagValue::Number(0)),
        (b"+++", "nested_set_depth_limit", FlagValue::Number(3500)),
        (b"+++", "repositories_without_autoloads", none()),
        (b".++", "incompatible_enforce_starlark_utf8", FlagValue::Text("WARNING".to_owned())),
        (b"..+", "experimental_starlark_types", none()),
        (b"..+", "incompatible_disable_transitions_on", none()),
    ]
}

impl StarlarkFlags {
    /// `column` is the position of a release among the marks.
    pub(super) fn listed(column: usize) -> Self {
        let booleans = BOOLEANS.iter().flat_map(|(marks, keys)| {
            keys.split_whitespace().map(move |key| (*marks, key, FlagValue::Flag(marks[column] == b'+')))
        });
        let autoloads = FlagValue::names(AUTOLOADS_OF_8.split_whitespace().filter(|_| column == 1));
        let present = booleans.chain(others(autoloads)).filter(|(marks, ..)| marks[column] != b'.');
        Self(present.map(|(_, key, default)| (key.to_owned(), default)).collect())
    }

    /// Reads the table from the class that declares the flags. There, a boolean's key has its default as a sign.
    pub(super) fn from_class(class: &[u8]) -> Option<Self> {
        let class = Class::read(class)?;
        let booleans = class.strings_before_a_field().filter_map(|string| {
            let key = string.strip_prefix(['+', '-'])?;
            Some((key.to_owned(), FlagValue::Flag(string.starts_with('+') || key == BYTE_STRINGS)))
        });
        let autoloads = class.texts().find(|text| text.contains("@rules_python,") && !text.contains(' '));
        let others = others(FlagValue::names(autoloads.into_iter().flat_map(|list| list.split(','))));
        let others = others.into_iter().filter(|(_, key, _)| class.texts().any(|text| text == *key));
        Some(Self(others.map(|(_, key, default)| (key.to_owned(), default)).chain(booleans).collect()))
    }
}
