"""The repository that Bazel had built in before release 9, to describe the machine."""

_CPUS = {
    "aarch64": "aarch64",
    "amd64": "x86_64",
    "arm": "arm",
    "ppc64le": "ppc",
    "riscv64": "riscv64",
    "s390x": "s390x",
    "x86": "x86_32",
    "x86_64": "x86_64",
}

_SYSTEMS = {"freebsd": "freebsd", "linux": "linux", "mac": "osx", "openbsd": "openbsd", "windows": "windows"}

_BUILD = """\
load(":constraints.bzl", "HOST_CONSTRAINTS")

package(default_visibility = ["//visibility:public"])

platform(
    name = "host",
    constraint_values = HOST_CONSTRAINTS,
)

exports_files(["constraints.bzl"])
"""

def _local_config_platform_impl(ctx):
    found = [("cpu", _CPUS.get(ctx.os.arch)), ("os", _SYSTEMS.get(ctx.os.name.split(" ")[0]))]
    constraints = ["@platforms//%s:%s" % (setting, value) for setting, value in found if value]
    ctx.file("MODULE.bazel", 'module(name = "local_config_platform")\n', executable = False)
    ctx.file("BUILD.bazel", _BUILD, executable = False)
    ctx.file("constraints.bzl", "HOST_CONSTRAINTS = %r\n" % constraints, executable = False)

local_config_platform = repository_rule(_local_config_platform_impl, configure = True)
