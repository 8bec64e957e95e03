"""`jvm_import_external` for Android archives."""

load(":jvm.bzl", "convert_artifact_coordinate_to_urls", "jvm_import_external")

_AAR = {"extension": "aar", "import_attr": "aar = %s"}

def aar_import_external(aar_sha256, aar_urls, **kwargs):
    """Downloads an archive, and declares it with `aar_import`."""
    kwargs.update(rule_name = "aar_import", rule_metadata = _AAR)
    jvm_import_external(artifact_urls = aar_urls, artifact_sha256 = aar_sha256, **kwargs)

def aar_maven_import_external(artifact, server_urls, aar_sha256 = "", **kwargs):
    """`aar_import_external` for a Maven coordinate."""
    aar_import_external(aar_sha256, convert_artifact_coordinate_to_urls(artifact, server_urls, "aar"), **kwargs)
