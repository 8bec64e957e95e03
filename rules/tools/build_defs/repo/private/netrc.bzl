"""Credentials from netrc files.

Neither the file nor the variables that lead to it are recorded as inputs. They do not change what a
checksum stands for, and they differ between the machines that share a cache.
"""

load(":release.bzl", "release_is_at_least")

def parse_netrc(contents, filename = None):
    """Returns a dict from each host to its fields. The default entry is under the empty name."""
    return _repofetch_parse_netrc_(contents, str(filename or "netrc"))

def read_netrc(ctx, filename):
    """Reads and parses a netrc file."""
    return parse_netrc(ctx.read(filename, watch = "no"), filename)

def read_user_netrc(ctx):
    """Reads `~/.netrc`, if there is one."""
    home = ctx.os.environ.get("HOME")
    return read_netrc(ctx, home + "/.netrc") if home and ctx.path(home + "/.netrc").exists else {}

def _host(url):
    authority = url.split("/")[2].rpartition("@")[2]
    return authority.partition("]")[0] + "]" if authority.startswith("[") else authority.partition(":")[0]

def use_netrc(netrc, urls, patterns):
    """Returns the `auth` argument for downloading `urls`. `patterns` maps hosts to header patterns."""
    auth = {}
    for url in urls:
        if not url.startswith(("http://", "https://")):
            continue
        host = _host(url)
        entry = netrc.get(host, netrc.get(""))
        if entry == None:
            continue
        fields = {key: entry[key] for key in ("login", "password") if key in entry}
        if host in patterns:
            auth[url] = {"type": "pattern", "pattern": patterns[host]} | fields
        elif len(fields) == 2:
            auth[url] = {"type": "basic"} | fields
        elif "password" in fields and release_is_at_least(8, 3):
            auth[url] = {"type": "pattern", "pattern": "Bearer <password>"} | fields
    return auth

def get_auth(ctx, urls):
    """Returns the `auth` argument from the file that the `netrc` attribute, `$NETRC` or `$HOME` leads to."""
    filename = getattr(ctx.attr, "netrc", None) or ctx.os.environ.get("NETRC")
    netrc = read_netrc(ctx, filename) if filename else read_user_netrc(ctx)
    return use_netrc(netrc, urls, getattr(ctx.attr, "auth_patterns", None) or {})
