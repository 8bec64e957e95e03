//! The members of Starlark values in each release, as `dir` lists them in a `.bzl` file of a module.

use super::features::{ALL, NONE, Releases, since};

/// A type or a global, some releases, and the members that it has in just those.
type Row = (&'static str, Releases, &'static str);

/// For the values that we implement, this lists only the members that some release lacks.
#[rustfmt::skip]
const OF_FETCHING: &[Row] = &[
    ("repository_ctx", since(&[[7, 1]]), "getenv watch watch_tree"),
    ("repository_ctx", since(&[[7, 7], [8, 1]]), "original_name"),
    ("repository_ctx", since(&[[8, 0]]), "rename"),
    ("repository_ctx", since(&[[8, 3]]), "repo_metadata"),
    ("repository_ctx", since(&[[10, 0]]), "copy"),
    ("repository_ctx", NONE, "RepoMetadata"),
    ("module_ctx", since(&[[7, 1]]), "getenv watch"),
    ("module_ctx", since(&[[8, 5]]), "facts"),
    ("module_ctx", since(&[[9, 2]]), "tag_sort_key"),
    ("module_ctx", since(&[[10, 0]]), "copy"),
    ("path", since(&[[7, 1]]), "is_dir"),
    ("Label", since(&[[7, 1]]), "repo_name same_package_label"),
    ("Label", since(&[[9, 3]]), "repo_root"),
    ("attr", ALL.before(7), "license"),
    ("attr", since(&[[7, 4]]), "string_keyed_label_dict"),
    ("attr", since(&[[9, 0]]), "label_list_dict"),
    ("string", NONE, "codepoints"),
    ("struct", ALL.before(8), "to_json to_proto"),
];

/// For the build language's namespaces, this lists all members.
#[rustfmt::skip]
const OF_BUILDING: &[Row] = &[
    ("native", NONE, "legacy_globals licenses package"),
    ("native", ALL, "
        action_listener alias bazel_version cc_binary cc_import cc_libc_top_alias cc_library
        cc_shared_library cc_static_library cc_test cc_toolchain cc_toolchain_alias cc_toolchain_suite
        config_feature_flag config_setting constraint_setting constraint_value environment existing_rule
        existing_rules exports_files extra_action fdo_prefetch_hints fdo_profile filegroup genquery genrule
        glob java_binary java_import java_library java_package_configuration java_plugin
        java_plugins_flag_alias java_runtime java_test java_toolchain label_flag label_setting
        memprof_profile module_name module_version objc_import objc_library package_group package_name
        package_relative_label platform propeller_optimize repository_name starlark_doc_extract subpackages
        test_suite toolchain toolchain_type"),
    ("native", ALL.before(8), "
        aar_import android_binary android_device android_device_script_fixture android_host_service_fixture
        android_instrumentation_test android_library android_local_test android_ndk_repository android_sdk
        android_sdk_repository android_tools_defaults_jar apple_cc_toolchain cc_proto_library j2objc_library
        java_lite_proto_library java_proto_library proto_lang_toolchain proto_library py_binary py_library
        py_runtime py_test sh_binary sh_library sh_test"),
    ("native", ALL.before(9), "
        available_xcodes bind local_config_platform local_repository new_local_repository
        register_execution_platforms register_toolchains xcode_config xcode_config_alias xcode_version"),
    ("native", since(&[[7, 1]]), "repo_name"),
    ("native", since(&[[9, 0]]), "package_default_visibility"),
    ("config", ALL, "bool exec int string string_list"),
    ("config", since(&[[8, 0]]), "none target"),
    ("config", since(&[[9, 0]]), "string_set"),
    ("config_common", ALL, "FeatureFlagInfo config_feature_flag_transition toolchain_type"),
    ("platform_common", ALL, "
        ConstraintSettingInfo ConstraintValueInfo PlatformInfo TemplateVariableInfo ToolchainInfo"),
    ("coverage_common", ALL, "instrumented_files_info"),
    ("testing", ALL, "ExecutionInfo TestEnvironment analysis_test"),
    ("cc_common", ALL, "
        action_is_enabled check_experimental_cc_shared_library do_not_use_tools_cpp_compiler_present
        empty_variables get_environment_variables get_execution_requirements
        get_memory_inefficient_command_line get_tool_for_action get_tool_requirement_for_action
        implementation_deps_allowed_by_allowlist incompatible_disable_objc_library_transition
        legacy_cc_flags_make_variable_do_not_use"),
    ("cc_common", ALL.before(8), "
        cc_target_os_do_not_use check_experimental_cc_static_library get_build_info"),
    ("cc_common", ALL.before(9), "
        CcSharedLibraryHintInfo CcToolchainInfo compile configure_features create_cc_launcher_info
        create_cc_toolchain_config_info create_compilation_context create_compilation_outputs
        create_compile_action create_compile_variables create_debug_context create_extra_link_time_library
        create_library_to_link create_link_variables create_linker_input create_linking_context
        create_linking_context_from_compilation_outputs create_lto_backend_artifacts create_module_map
        is_cc_toolchain_resolution_enabled_do_not_use is_enabled launcher_provider ld_tool_path link
        merge_cc_infos merge_compilation_contexts merge_compilation_outputs merge_debug_context
        merge_linking_contexts objcopy objcopy_tool_path register_linkstamp_compile_action"),
    ("cc_common", since(&[[8, 0]]).before(9), "create_lto_compilation_context"),
    ("cc_common", since(&[[9, 0]]), "add_go_exec_groups_to_binary_rules internal_DO_NOT_USE"),
    ("java_common", ALL, "internal_DO_NOT_USE"),
    ("java_common", ALL.before(8), "
        compile default_javac_opts default_javac_opts_depset make_non_strict merge pack_sources run_ijar
        stamp_jar"),
    ("java_common", ALL.before(9), "
        BootClassPathInfo JavaPluginInfo JavaRuntimeClasspathInfo JavaRuntimeInfo JavaToolchainInfo provider"),
    ("apple_common", ALL, "
        Objc XcodeProperties XcodeVersionConfig apple_host_system_env apple_toolchain dotted_version
        new_objc_provider platform platform_type target_apple_env"),
    ("apple_common", ALL.before(8), "
        AppleDebugOutputs AppleDynamicFramework AppleExecutableBinary link_multi_arch_binary
        link_multi_arch_static_library new_dynamic_framework_provider new_executable_binary_provider"),
    ("apple_common", since(&[[8, 0]]).before(9), "
        apple_platform compilation_support get_apple_config get_cpu get_split_build_configs
        get_split_prerequisites"),
    ("proto_common_do_not_use", ALL, "INCOMPATIBLE_ENABLE_PROTO_TOOLCHAIN_RESOLUTION"),
    ("proto_common_do_not_use", ALL.before(8), "
        INCOMPATIBLE_PASS_TOOLCHAIN_TYPE ProtoLangToolchainInfo check_collocated compile
        declare_generated_files experimental_filter_sources experimental_should_generate_code
        get_import_path"),
    ("apple_common.platform_type", ALL, "catalyst ios macos tvos visionos watchos"),
    ("apple_common.platform", ALL, "
        catalyst ios_device ios_simulator macos tvos_device tvos_simulator visionos_device visionos_simulator
        watchos_device watchos_simulator"),
];

/// Returns each member that is listed for `owner`, and the releases that have it.
pub(super) fn of(owner: &str) -> impl Iterator<Item = (&'static str, Releases)> {
    let rows = OF_FETCHING.iter().chain(OF_BUILDING).filter(move |(listed, ..)| *listed == owner);
    rows.flat_map(|(_, releases, names)| names.split_ascii_whitespace().map(|name| (name, *releases)))
}
