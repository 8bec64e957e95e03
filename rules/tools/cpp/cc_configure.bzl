"""Detects the machine's C++ toolchain, with the rules of rules_cc."""

load(
    "@rules_cc//cc/private/toolchain:cc_configure.bzl",
    _MSVC_ENVVARS = "MSVC_ENVVARS",
    _cc_autoconf = "cc_autoconf",
    _cc_autoconf_impl = "cc_autoconf_impl",
    _cc_autoconf_toolchains = "cc_autoconf_toolchains",
)

MSVC_ENVVARS = _MSVC_ENVVARS
cc_autoconf = _cc_autoconf
cc_autoconf_impl = _cc_autoconf_impl
cc_autoconf_toolchains = _cc_autoconf_toolchains

def cc_configure():
    """Defines `@local_config_cc` and `@local_config_cc_toolchains`."""
    cc_autoconf(name = "local_config_cc")
    cc_autoconf_toolchains(name = "local_config_cc_toolchains")

cc_configure_extension = module_extension(implementation = lambda _ctx: cc_configure())
