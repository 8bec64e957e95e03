"""Rules that download an archive, a file or a jar. They are shared when every download has a checksum."""

load("//tools/build_defs/repo/private:netrc.bzl", "get_auth")
load("//tools/build_defs/repo/private:release.bzl", "release_is_at_least")
load(
    "//tools/build_defs/repo/private:sources.bzl",
    "SOURCE_ATTRS",
    "check_build_file",
    "download_remote_files",
    "metadata",
    "patch_sources",
    "symlink_files",
    "workspace_and_buildfile",
)
load(":cache.bzl", "DEFAULT_CANONICAL_ID_ENV", "get_default_canonical_id")

_DOWNLOAD_ATTRS = {
    "auth_patterns": attr.string_dict(),
    "canonical_id": attr.string(),
    "integrity": attr.string(),
    "netrc": attr.string(),
    "sha256": attr.string(),
    "url": attr.string(),
    "urls": attr.string_list(),
}

def _download(ctx, method, **kwargs):
    """Calls `ctx.download` or the like. Returns the attribute that would pin it, if it lacks one."""
    urls = ([ctx.attr.url] if ctx.attr.url else []) + ctx.attr.urls
    if not urls:
        fail("give at least one of url and urls")
    result = method(
        urls,
        sha256 = ctx.attr.sha256,
        integrity = ctx.attr.integrity,
        canonical_id = ctx.attr.canonical_id or get_default_canonical_id(ctx, urls),
        auth = get_auth(ctx, urls),
        **kwargs
    )
    return {} if ctx.attr.sha256 or ctx.attr.integrity else {"integrity": result.integrity}

_ARCHIVE_ATTRS = _DOWNLOAD_ATTRS | SOURCE_ATTRS | {
    "add_prefix": attr.string(),
    "files": attr.string_keyed_label_dict(),
    "remote_file_integrity": attr.string_dict(),
    "remote_file_urls": attr.string_list_dict(),
    "strip_components": attr.int(),
    "type": attr.string(),
}

def _http_archive(ctx):
    check_build_file(ctx)
    pins = _download(
        ctx,
        ctx.download_and_extract,
        output = ctx.attr.add_prefix,
        type = ctx.attr.type,
        strip_prefix = ctx.attr.strip_prefix,
        strip_components = ctx.attr.strip_components,
    )
    workspace_and_buildfile(ctx)
    overlay = download_remote_files(ctx)
    if not all([ctx.attr.remote_file_integrity.get(path) for path in overlay]):
        pins["remote_file_integrity"] = {path: result.integrity for path, result in overlay.items()}
    pins.update(patch_sources(ctx))
    symlink_files(ctx)
    return metadata(ctx, _ARCHIVE_ATTRS, pins)

http_archive = repository_rule(
    implementation = _http_archive,
    attrs = _ARCHIVE_ATTRS,
    environ = [DEFAULT_CANONICAL_ID_ENV],
    doc = "Downloads an archive, unpacks it, and patches it.",
)

def _download_into_package(ctx, package, attribute, executable):
    """Downloads to the path in `attribute`, below `package`, and writes the WORKSPACE file."""
    name = getattr(ctx.attr, attribute)
    output = ctx.path("%s/%s" % (package, name))
    reserved = ["WORKSPACE", "BUILD", "BUILD.bazel", package, package + "/BUILD", package + "/BUILD.bazel"]
    if output in [ctx.path(path) for path in reserved] or not str(output).startswith("%s/" % ctx.path(".")):
        fail("%s cannot be %r: that is outside the repository, or the rule needs the name" % (attribute, name))
    pins = _download(ctx, ctx.download, output = output, executable = executable)
    ctx.file("WORKSPACE", "workspace(name = %r)" % ctx.name)
    return pins

# These texts are the ones that Bazel writes, so that the trees are the same.
_PUBLIC = 'package(default_visibility = ["//visibility:public"])\n\n'
_FILE_GROUP = 'filegroup(\n    name = "file",\n    srcs = [%r],\n)\n'
_JAR_TARGET = "%s(\n  name = '%s',\n  %s = [%r],\n  visibility = ['//visibility:public'],\n)\n\n"

_FILE_ATTRS = _DOWNLOAD_ATTRS | {
    "downloaded_file_path": attr.string(default = "downloaded"),
    "executable": attr.bool(),
}

def _http_file(ctx):
    pins = _download_into_package(ctx, "file", "downloaded_file_path", ctx.attr.executable)
    path = ctx.attr.downloaded_file_path
    export = "exports_files([%r])\n\n" % path if release_is_at_least(9, 1) else ""
    ctx.file("file/BUILD", _PUBLIC + export + _FILE_GROUP % path)
    return metadata(ctx, _FILE_ATTRS, pins)

http_file = repository_rule(
    implementation = _http_file,
    attrs = _FILE_ATTRS,
    environ = [DEFAULT_CANONICAL_ID_ENV],
    doc = "Downloads a file, as the target `//file`.",
)

_JAR_ATTRS = _DOWNLOAD_ATTRS | {"downloaded_file_name": attr.string(default = "downloaded.jar")}

def _load_java_import():
    if not release_is_at_least(8):
        return ""
    apparent = "@rules_java//java:java_import.bzl"
    canonical = str(Label(apparent))

    # Only Bazel 8 writes the canonical name.
    return 'load(%r, "java_import")\n\n' % (apparent if release_is_at_least(9) else canonical)

def _http_jar(ctx):
    pins = _download_into_package(ctx, "jar", "downloaded_file_name", False)
    name = ctx.attr.downloaded_file_name
    targets = _JAR_TARGET % ("java_import", "jar", "jars", name) + _JAR_TARGET % ("filegroup", "file", "srcs", name)
    ctx.file("jar/BUILD", _load_java_import() + _PUBLIC + targets)
    return metadata(ctx, _JAR_ATTRS, pins)

http_jar = repository_rule(
    implementation = _http_jar,
    attrs = _JAR_ATTRS,
    environ = [DEFAULT_CANONICAL_ID_ENV],
    doc = "Downloads a jar, as the `java_import` target `//jar`.",
)
