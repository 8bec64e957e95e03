"""Credentials from netrc files.

Neither the file nor the variables that lead to it are recorded as inputs. They do not change what a
checksum stands for, and they differ between the machines that share a cache.
"""

load(":release.bzl", "release_is_at_least")

_KEYWORDS = ("machine", "login", "password", "account", "macdef")

def _lines(contents, filename):
    for mark in ("\357\273\277", "\377\376", "\376\377"):
        contents = contents.removeprefix(mark)

    # Without its zero bytes, UTF-16 reads as Latin-1, if every second byte is one.
    if "\0" in contents and contents.count("\0") < len(contents) // 2:
        fail("%s is in UTF-16, with letters beyond Latin-1; save it as UTF-8" % filename)
    return contents.replace("\0", "").replace("\t", " ").splitlines()

def _words(line):
    """Splits at spaces, except within a pair of double quotes."""
    words = []
    parts = line.split(" ")
    taken = 0
    for start, part in enumerate(parts):
        if start < taken or not part:
            continue
        closing = [end for end in range(start, len(parts)) if parts[end].endswith('"')]
        quoted = " ".join(parts[start:closing[0] + 1]) if part.startswith('"') and closing else ""
        if len(quoted) > 1 and quoted.count('"') == 2:
            words.append(quoted[1:-1])
            taken = closing[0] + 1
        else:
            words.append(part)
    return words

def parse_netrc(contents, filename = None):
    """Returns a dict from each host to its fields. The default entry is under the empty name."""
    filename = filename or "netrc"
    hosts = {}
    entry = {}
    keyword = None
    macro = None
    for index, line in enumerate(_lines(contents, filename)):
        if macro:
            if line:
                entry[macro] += line + "\n"
            else:
                macro = None
            continue
        for word in [] if line.startswith("#") else _words(line):
            if keyword == "machine" or (word == "default" and not keyword):
                entry = {}

                # A machine without a name must not pass for the default.
                if word:
                    hosts[word if keyword else ""] = entry
            elif keyword == "macdef":
                macro = "macdef " + word
                entry[macro] = ""
            elif keyword:
                entry[keyword] = word
            elif word in _KEYWORDS:
                keyword = word
                continue
            elif word.startswith("#"):
                break
            else:
                # The word is not shown: it may be the second half of a password.
                fail("%s:%d: expected default or one of %s; put a value that has spaces in double quotes" %
                     (filename, index + 1, ", ".join(_KEYWORDS)))
            keyword = None
    return hosts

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
