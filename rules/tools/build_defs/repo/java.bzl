"""`jvm_import_external` for jars."""

load("//tools/build_defs/repo/private:release.bzl", "release_is_at_least")
load(":jvm.bzl", "jvm_import_external")

def java_import_external(jar_sha256, jar_urls, **kwargs):
    """Downloads a jar, and declares it with `java_import`."""
    if release_is_at_least(9):
        kwargs.setdefault("rule_load", 'load("@rules_java//java:java_import.bzl", "java_import")')
    jvm_import_external(rule_name = "java_import", artifact_urls = jar_urls, artifact_sha256 = jar_sha256, **kwargs)
