"""`@local_config_sh`, which names this machine's shell. Bazel 7 has it."""

# The text is what Bazel writes, so that the trees are the same.
_BUILD = """
load("@bazel_tools//tools/sh:sh_toolchain.bzl", "sh_toolchain")

sh_toolchain(
    name = "local_sh",
    path = %r,
    visibility = ["//visibility:public"],
)

toolchain(
    name = "local_sh_toolchain",
    toolchain = ":local_sh",
    toolchain_type = "@bazel_tools//tools/sh:toolchain_type",
)
"""

def _sh_config(ctx):
    shell = ctx.os.environ.get("BAZEL_SH") or ctx.which("bash") or ctx.which("sh") or ""
    ctx.file("BUILD", _BUILD % str(shell))

sh_config = repository_rule(implementation = _sh_config, local = True)

def sh_configure():
    """Defines `@local_config_sh`."""
    sh_config(name = "local_config_sh")

sh_configure_extension = module_extension(implementation = lambda _ctx: sh_configure())
