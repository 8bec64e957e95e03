"""A rule that checks out a git repository. It is shared when a commit's hash pins it."""

load("//tools/build_defs/repo/private:release.bzl", "release_is_at_least")
load(
    "//tools/build_defs/repo/private:sources.bzl",
    "SOURCE_ATTRS",
    "check_build_file",
    "metadata",
    "patch_sources",
    "workspace_and_buildfile",
)
load(":git_worker.bzl", "git_repo")

_ATTRS = SOURCE_ATTRS | {
    "branch": attr.string(),
    "commit": attr.string(),
    "init_submodules": attr.bool(),
    "recursive_init_submodules": attr.bool(),
    "remote": attr.string(mandatory = True),
    "shallow_since": attr.string(),
    "sparse_checkout_file": attr.label(),
    "sparse_checkout_patterns": attr.string_list(),
    "tag": attr.string(),
    "verbose": attr.bool(),
}

def _link_prefix(ctx, checkout):
    prefix = checkout.get_child(ctx.attr.strip_prefix)
    if not prefix.is_dir or not ("%s/" % prefix.realpath).startswith("%s/" % checkout.realpath):
        fail("strip_prefix is %r, but the repository has no such directory" % ctx.attr.strip_prefix)
    for child in prefix.readdir():
        if child.basename != ".git":
            ctx.symlink(child, child.basename)

def _git_repository(ctx):
    check_build_file(ctx)
    revisions = [revision for revision in (ctx.attr.commit, ctx.attr.tag, ctx.attr.branch) if revision]
    if len(revisions) > 1 or not (revisions or release_is_at_least(8, 5)):
        fail("give exactly one of commit, tag and branch")

    checkout = ctx.path(".tmp_git_root" if ctx.attr.strip_prefix else ".")
    head = git_repo(ctx, checkout)
    if ctx.attr.strip_prefix:
        _link_prefix(ctx, checkout)
    workspace_and_buildfile(ctx)
    pins = patch_sources(ctx)
    ctx.delete(checkout.get_child(".git"))

    # Git takes a tag's name for a commit too, and that pins nothing.
    if not (ctx.attr.commit and head.commit.startswith(ctx.attr.commit.lower())):
        pins["commit"] = head.commit
    return metadata(ctx, [key for key in _ATTRS if key not in ("tag", "branch")], pins)

git_repository = repository_rule(
    implementation = _git_repository,
    attrs = _ATTRS,
    doc = "Checks out a commit, a tag or a branch, without `.git`, and patches it.",
)

new_git_repository = git_repository
