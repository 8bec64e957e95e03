"""`@local_config_xcode`, on a machine that cannot have Xcode."""

load("//tools/private:unavailable.bzl", "unavailable")

OSX_EXECUTE_TIMEOUT = 600

VERSION_CONFIG_STUB = "xcode_config(name = 'host_xcodes')"

run_xcode_locator = unavailable("run_xcode_locator", "it compiles a program that only Bazel ships")

def _xcode_autoconf(ctx):
    if ctx.os.name.startswith("mac os"):
        run_xcode_locator(ctx)
    ctx.file("BUILD", "package(default_visibility = ['//visibility:public'])\n\n" + VERSION_CONFIG_STUB)

xcode_autoconf = repository_rule(
    implementation = _xcode_autoconf,
    attrs = {"remote_xcode": attr.string(), "xcode_locator": attr.string()},
    configure = True,
)

def xcode_configure(xcode_locator_label, remote_xcode_label = None):
    """Defines `@local_config_xcode`."""
    xcode_autoconf(name = "local_config_xcode", xcode_locator = xcode_locator_label, remote_xcode = remote_xcode_label)

xcode_configure_extension = module_extension(implementation = lambda _ctx: xcode_configure(""))
