"""A rule in the style of http_archive, whose repositories every workspace on the machine shares."""

def _release_archive_impl(ctx):
    release = "{}-{}".format(ctx.attr.project, ctx.attr.version)
    url = "{}/{}.tar.gz".format(ctx.attr.site, release)
    download = ctx.download_and_extract(
        url = url,
        integrity = ctx.attr.integrity,
        strip_prefix = release,
        # A new version with the old checksum must fail, not find the old archive in the cache.
        canonical_id = url,
    )

    # Both calls record the file that they read, so editing it makes the next fetch a miss.
    for patch in ctx.attr.patches:
        ctx.patch(patch, strip = 1)

    # A copy, because a tree with a link into the workspace cannot be shared.
    ctx.file("BUILD.bazel", ctx.read(ctx.attr.build_file), executable = False)

    if not hasattr(ctx, "repo_metadata"):  # Bazel before 8.3
        return None
    if ctx.attr.integrity:
        return ctx.repo_metadata(reproducible = True)
    return ctx.repo_metadata(attrs_for_reproducibility = {"integrity": download.integrity})

release_archive = repository_rule(
    implementation = _release_archive_impl,
    doc = "Unpacks <site>/<project>-<version>.tar.gz, patches it and adds a BUILD file.",
    attrs = {
        "build_file": attr.label(mandatory = True),
        "integrity": attr.string(doc = "Without it, the repository is not shared."),
        "patches": attr.label_list(),
        "project": attr.string(mandatory = True),
        "site": attr.string(default = "https://example.com"),
        "version": attr.string(mandatory = True),
    },
)
