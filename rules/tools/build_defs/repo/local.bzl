"""Rules that make a repository of a folder on this machine. They run on every fetch."""

# An empty BUILD file is a choice, so the empty string cannot stand for "not given".
_NOT_GIVEN = "_UNSET"

def _folder(ctx):
    folder = ctx.workspace_root.get_child(ctx.attr.path)
    if not folder.is_dir:
        fail("path is %r, but %s does not exist or is not a directory" % (ctx.attr.path, folder))
    return folder

def _local_repository(ctx):
    ctx.symlink(_folder(ctx), ".")

local_repository = repository_rule(
    implementation = _local_repository,
    attrs = {"path": attr.string(mandatory = True)},
    local = True,
    doc = "Links to a folder that is a repository already. A relative path starts at the workspace.",
)

def _new_local_repository(ctx):
    has_content = ctx.attr.build_file_content != _NOT_GIVEN
    if has_content == bool(ctx.attr.build_file):
        fail("give exactly one of build_file and build_file_content")
    for child in _folder(ctx).readdir():
        if child.basename != "BUILD.bazel":
            ctx.symlink(child, child.basename)
    if has_content:
        ctx.file("BUILD.bazel", ctx.attr.build_file_content)
    else:
        ctx.symlink(ctx.attr.build_file, "BUILD.bazel")

new_local_repository = repository_rule(
    implementation = _new_local_repository,
    attrs = {
        "build_file": attr.label(),
        "build_file_content": attr.string(default = _NOT_GIVEN),
        "path": attr.string(mandatory = True),
    },
    local = True,
    doc = "Links to each entry of a folder, and adds a BUILD file.",
)
