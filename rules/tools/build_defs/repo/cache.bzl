"""Canonical IDs, by which the download cache notices a new URL with an old checksum."""

DEFAULT_CANONICAL_ID_ENV = "BAZEL_HTTP_RULES_URLS_AS_DEFAULT_CANONICAL_ID"

CANONICAL_ID_DOC = "The download cache serves only a file that was stored with this ID. By default it is the URLs."

def get_default_canonical_id(repository_ctx, urls):
    """The URLs, joined by spaces. A rule that calls this lists `DEFAULT_CANONICAL_ID_ENV` in `environ`."""
    return "" if repository_ctx.os.environ.get(DEFAULT_CANONICAL_ID_ENV) == "0" else " ".join(urls)
