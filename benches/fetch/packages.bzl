"""A made-up package manager: one extension, a toolchain, a hub, and a repository for each line of the lock file."""

def _finish(ctx):
    ctx.file("BUILD", "exports_files(['REPO.bazel'])\nfilegroup(name = 'files', srcs = glob(['src/**']), visibility = ['//visibility:public'])")
    return ctx.repo_metadata(reproducible = True)

def _toolchain(ctx):
    ctx.download_and_extract(ctx.attr.url, sha256 = ctx.attr.sha256)
    return _finish(ctx)

def _package(ctx):
    # As in real rulesets, a package needs the toolchain, and a program unpacks it.
    ctx.path(Label("@toolchain//:REPO.bazel"))
    ctx.download(ctx.attr.url, "package.tgz", sha256 = ctx.attr.sha256)
    result = ctx.execute(["tar", "--no-same-owner", "-xzf", "package.tgz"])
    if result.return_code:
        fail(result.stderr)
    ctx.delete("package.tgz")
    return _finish(ctx)

def _hub(ctx):
    groups = {"all": ctx.attr.packages, "few": ctx.attr.packages[:5]}
    ctx.file("BUILD", "\n".join([
        "filegroup(name = %r, srcs = %r, visibility = ['//visibility:public'])" % (name, ["@%s//:files" % one for one in group])
        for name, group in groups.items()
    ]))
    return ctx.repo_metadata(reproducible = True)

_SOURCE = {"url": attr.string(), "sha256": attr.string()}
toolchain = repository_rule(_toolchain, attrs = _SOURCE)
package = repository_rule(_package, attrs = _SOURCE)
hub = repository_rule(_hub, attrs = {"packages": attr.string_list()})

def _packages(ctx):
    locked = [line.split(" ") for line in ctx.read(Label("//:packages.lock")).splitlines()]
    for name, url, sha256 in locked:
        package(name = name, url = url, sha256 = sha256)
    hub(name = "hub", packages = [name for name, _, _ in locked])
    return ctx.extension_metadata(reproducible = True)

packages = module_extension(_packages)
