"""The parts of the built-in rules, for rules of one's own."""

load(
    "//tools/build_defs/repo/private:netrc.bzl",
    _get_auth = "get_auth",
    _parse_netrc = "parse_netrc",
    _read_netrc = "read_netrc",
    _read_user_netrc = "read_user_netrc",
    _use_netrc = "use_netrc",
)
load(
    "//tools/build_defs/repo/private:sources.bzl",
    _download_remote_files = "download_remote_files",
    _patch = "patch",
    _symlink_files = "symlink_files",
    _update_attrs = "update_attrs",
    _workspace_and_buildfile = "workspace_and_buildfile",
)

download_remote_files = _download_remote_files
get_auth = _get_auth
parse_netrc = _parse_netrc
patch = _patch
read_netrc = _read_netrc
read_user_netrc = _read_user_netrc
symlink_files = _symlink_files
update_attrs = _update_attrs
use_netrc = _use_netrc
workspace_and_buildfile = _workspace_and_buildfile

def maybe(repo_rule, name, **kwargs):
    """Calls `repo_rule`, unless a repository with this name is defined already."""
    if not native.existing_rule(name):
        repo_rule(name = name, **kwargs)
