"""What C++ build rules use to declare and find their toolchain."""

load("//tools/private:unavailable.bzl", "build_only")

CPP_TOOLCHAIN_TYPE = "@bazel_tools//tools/cpp:toolchain_type"

find_cpp_toolchain = build_only("find_cpp_toolchain")

def use_cpp_toolchain(mandatory = False):
    """The `toolchains` argument of a rule that needs a C++ toolchain."""
    return [config_common.toolchain_type(CPP_TOOLCHAIN_TYPE, mandatory = mandatory)]
