"""Finding compilers on Windows. Rulesets load this on every platform."""

load("//tools/private:unavailable.bzl", "unavailable")

_REASON = "it needs Windows"

configure_windows_toolchain = unavailable("configure_windows_toolchain", _REASON)
find_llvm_path = unavailable("find_llvm_path", _REASON)
find_llvm_tool = unavailable("find_llvm_tool", _REASON)
find_msvc_tool = unavailable("find_msvc_tool", _REASON)
find_vc_path = unavailable("find_vc_path", _REASON)
setup_vc_env_vars = unavailable("setup_vc_env_vars", _REASON)
