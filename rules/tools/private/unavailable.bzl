"""Names that rulesets load, but that cannot work in a fetch. Loading them succeeds; calling them says why."""

def unavailable(name, reason):
    """Returns a function that takes any arguments, and fails."""
    return lambda *_args, **_kwargs: fail("%s is not available in repofetch: %s" % (name, reason))

def build_only(name):
    """Stands for a function or a rule that only a BUILD file or a build rule can call."""
    return unavailable(name, "it is for builds, not for repository rules")
