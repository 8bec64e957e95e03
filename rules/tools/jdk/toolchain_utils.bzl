"""What Java build rules use to find their toolchains."""

load("//tools/private:unavailable.bzl", "build_only")

find_java_runtime_toolchain = build_only("find_java_runtime_toolchain")
find_java_toolchain = build_only("find_java_toolchain")
