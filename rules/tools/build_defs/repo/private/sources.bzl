"""What `http_archive` and `git_repository` do to the sources once they have them."""

load(":netrc.bzl", "get_auth")
load(":release.bzl", "release_is_at_least")

SOURCE_ATTRS = {
    "build_file": attr.label(allow_single_file = True),
    "build_file_content": attr.string(),
    "canonical_id": attr.string(),
    "patch_args": attr.string_list(),
    "patch_cmds": attr.string_list(),
    "patch_cmds_win": attr.string_list(),
    "patch_strip": attr.int(),
    "patch_tool": attr.string(),
    "patches": attr.label_list(),
    "remote_module_file_integrity": attr.string(),
    "remote_module_file_urls": attr.string_list(),
    "remote_patch_strip": attr.int(),
    "remote_patches": attr.string_dict(),
    "strip_prefix": attr.string(),
    "workspace_file": attr.label(),
    "workspace_file_content": attr.string(),
}

# Before this release, the registry's MODULE.bazel came last and undid the user's patches to it.
_PATCHES_REACH_MODULE_FILE = release_is_at_least(8, 5)

_PATCH_FOLDER = ".tmp_remote_patches"

def check_build_file(ctx):
    if ctx.attr.build_file and ctx.attr.build_file_content:
        fail("give only one of build_file and build_file_content")

def workspace_and_buildfile(ctx):
    """Writes `BUILD.bazel` from the `build_file` or `build_file_content` attribute, if one is set."""
    check_build_file(ctx)
    if ctx.attr.build_file or ctx.attr.build_file_content:
        ctx.file("BUILD.bazel", ctx.attr.build_file_content or ctx.read(ctx.attr.build_file))

def _start_download(ctx, urls, output, integrity, auth, executable = False):
    return ctx.download(
        urls,
        output,
        integrity = integrity,
        executable = executable,
        canonical_id = getattr(ctx.attr, "canonical_id", ""),
        auth = get_auth(ctx, urls) if auth == None else auth,
        block = False,
    )

def download_remote_files(ctx, auth = None):
    """Downloads the files of `remote_file_urls`. Returns a dict from each path to its download's result."""
    executable = release_is_at_least(8, 6)
    started = {
        path: _start_download(ctx, urls, path, ctx.attr.remote_file_integrity.get(path, ""), auth, executable)
        for path, urls in ctx.attr.remote_file_urls.items()
    }
    return {path: download.wait() for path, download in started.items()}

def symlink_files(ctx):
    """Links each path of the `files` attribute to its label, in place of what is there."""
    for path, label in ctx.attr.files.items():
        target = ctx.path(label)
        ctx.watch(target)
        if not target.exists:
            fail("%s, which files names for %s, does not exist" % (label, path))
        if not str(ctx.path(path)).startswith("%s/" % ctx.path(".")):
            fail("%r in files is not a path within the repository" % path)
        ctx.delete(path)
        ctx.symlink(target, path)

def _apply_remote_patches(ctx, auth):
    patches = getattr(ctx.attr, "remote_patches", None)
    if not patches:
        return {}
    names = [url.partition("?")[0].rpartition("/")[2] for url in patches]
    files = ["%s/%d/%s" % (_PATCH_FOLDER, index, name or "patch") for index, name in enumerate(names)]
    started = [_start_download(ctx, [url], file, patches[url], auth) for url, file in zip(patches, files)]
    results = {}
    for url, file, download in zip(patches, files, started):
        results[url] = download.wait()
        ctx.patch(file, getattr(ctx.attr, "remote_patch_strip", 0))
    ctx.delete(_PATCH_FOLDER)
    return results

def _replace_module_file(ctx):
    """Returns the attribute that would pin the download, if it lacks one."""
    urls = getattr(ctx.attr, "remote_module_file_urls", None)
    if urls:
        ctx.delete("MODULE.bazel")
        integrity = ctx.attr.remote_module_file_integrity
        result = ctx.download(urls, "MODULE.bazel", integrity = integrity, auth = get_auth(ctx, urls))
        if not integrity:
            return {"remote_module_file_integrity": result.integrity}
    return {}

def _run_in_shell(ctx, what, script, *arguments):
    result = ctx.execute([ctx.os.environ.get("BAZEL_SH", "bash"), "-c", script] + list(arguments))
    if result.return_code:
        fail("%s failed with exit code %d:\n%s%s" % (what, result.return_code, result.stdout, result.stderr))

def _apply_patches(ctx, patches, tool, arguments):
    strip = getattr(ctx.attr, "patch_strip", None)
    if strip != None and (strip or not arguments or release_is_at_least(8)):
        arguments = ["-p%d" % strip] + arguments
    only_strips = all([argument.startswith("-p") and argument[2:].isdigit() for argument in arguments])
    for file in patches:
        if only_strips and not tool:
            ctx.patch(file, int(arguments[-1][2:]) if arguments else 0)
        else:
            # What a program reads is not recorded.
            ctx.read(file)

            # The tool is a piece of shell, as in `git apply`. The file and the arguments stay text.
            script = 'exec < "$1" && shift && %s "$@"' % (tool or "patch")
            _run_in_shell(ctx, "applying %s" % file, script, "bash", ctx.path(file), *arguments)

def _argument_or_attribute(ctx, argument, name):
    return getattr(ctx.attr, name, None) if argument == None else argument

def _patch_locally(ctx, patches = None, commands = None, tool = None, arguments = None):
    patches = list(patches or []) + list(getattr(ctx.attr, "patches", None) or [])
    if patches:
        ctx.report_progress("patching")
        arguments = list(_argument_or_attribute(ctx, arguments, "patch_args") or [])
        _apply_patches(ctx, patches, _argument_or_attribute(ctx, tool, "patch_tool"), arguments)
    for command in _argument_or_attribute(ctx, commands, "patch_cmds") or []:
        _run_in_shell(ctx, "the patch command `%s`" % command, command)

def patch(
        ctx,
        patches = None,
        patch_cmds = None,
        patch_cmds_win = None,  # @unused
        patch_tool = None,
        patch_args = None,
        auth = None):
    """Applies remote patches, then `patches` and those of the attribute, then runs `patch_cmds`.

    The other arguments default to the attributes of the same name. `patch_cmds_win` never runs.
    Returns a dict from each remote patch's URL to its download's result.
    """
    results = _apply_remote_patches(ctx, auth)
    if _PATCHES_REACH_MODULE_FILE:
        _replace_module_file(ctx)
    _patch_locally(ctx, patches, patch_cmds, patch_tool, patch_args)
    return results

def patch_sources(ctx):
    """Like `patch`, but returns the attributes that would pin what it downloaded without a checksum."""
    results = _apply_remote_patches(ctx, None)
    if _PATCHES_REACH_MODULE_FILE:
        pins = _replace_module_file(ctx)
        _patch_locally(ctx)
    else:
        _patch_locally(ctx)
        pins = _replace_module_file(ctx)
    if not all(ctx.attr.remote_patches.values()):
        pins["remote_patches"] = {url: result.integrity for url, result in results.items()}
    return pins

def update_attrs(orig, keys, override):
    """Returns the attributes in `keys`, the name, and `override`, as a dict. Bazel 7 leaves out `None`."""
    attrs = {key: getattr(orig, key) for key in keys if hasattr(orig, key)}
    if not release_is_at_least(8):
        attrs = {key: value for key, value in attrs.items() if value != None}
    return attrs | {"name": orig.name} | override

def metadata(ctx, keys, pins):
    """A rule's result. `pins` holds the attributes that it lacks to be reproducible."""
    if pins:
        return ctx.repo_metadata(attrs_for_reproducibility = update_attrs(ctx.attr, keys, pins))
    return ctx.repo_metadata(reproducible = True)
