"""The build rules for Python toolchains, which older releases of rules_python load."""

load("//tools/private:unavailable.bzl", "build_only")

define_autodetecting_toolchain = build_only("define_autodetecting_toolchain")
py_runtime = build_only("py_runtime")
py_runtime_pair = build_only("py_runtime_pair")
