"""Helpers for repository rules that look for a compiler."""

# Java's names for processors, and Bazel's.
_CPUS = {
    "aarch64": "aarch64",
    "amd64": "k8",
    "arm": "arm",
    "armv7l": "arm",
    "loongarch64": "loongarch64",
    "mips64": "mips64",
    "ppc": "ppc",
    "ppc64": "ppc",
    "ppc64le": "ppc",
    "riscv64": "riscv64",
    "s390x": "s390x",
    "x86_64": "k8",
}

def get_cpu_value(repository_ctx):
    """The legacy `--cpu` value of this machine."""
    os = repository_ctx.os
    if os.name.startswith("mac os"):
        return "darwin_arm64" if os.arch == "aarch64" else "darwin_x86_64"
    return os.name if os.name in ("freebsd", "openbsd") else _CPUS.get(os.arch, "piii")

def resolve_labels(repository_ctx, labels):
    """A dict from each label, given as text, to its path."""
    return {label: repository_ctx.path(Label(label)) for label in labels}

def escape_string(arg):
    """Doubles each percent sign."""
    return None if arg == None else str(arg).replace("%", "%%")

def split_escaped(string, delimiter):
    """Splits at `delimiter`. A percent sign takes the meaning from the character after it."""
    if not delimiter or "%" in delimiter:
        fail("the delimiter must not be empty, nor hold a percent sign")
    parts = [""] if string else []
    resume = 0
    for index in range(len(string)):
        if index < resume:
            continue
        if string[index] == "%" and string[index + 1:].startswith(("%", delimiter)):
            escaped = "%" if string[index + 1] == "%" else delimiter
            parts[-1] += escaped
            resume = index + 1 + len(escaped)
        elif string[index:].startswith(delimiter):
            parts.append("")
            resume = index + len(delimiter)
        else:
            parts[-1] += string[index]
    return parts

def get_starlark_list(values):
    """The elements of a list literal, one a line."""
    return ",\n    ".join(['"%s"' % value for value in values])

def auto_configure_fail(msg):
    fail("cannot configure the toolchain: %s" % msg)

def auto_configure_warning(msg):
    print("while configuring the toolchain: %s" % msg)  # buildifier: disable=print

def is_cc_configure_debug(repository_ctx):
    return repository_ctx.os.environ.get("CC_CONFIGURE_DEBUG") == "1"

def auto_configure_warning_maybe(repository_ctx, msg):
    """Warns only if `$CC_CONFIGURE_DEBUG` is 1."""
    if is_cc_configure_debug(repository_ctx):
        auto_configure_warning(msg)

def _fall_back(problem, default, warn = True):
    if default == None:
        auto_configure_fail(problem)
    if warn:
        auto_configure_warning("%s; using %r" % (problem, default))
    return default

def get_env_var(repository_ctx, name, default = None, enable_warning = True):
    """A variable's value. Without a default, an unset one is an error."""
    value = repository_ctx.os.environ.get(name)
    return _fall_back("$%s is not set" % name, default, enable_warning) if value == None else value

def which(repository_ctx, cmd, default = None):
    """The path of a program, as text."""
    path = repository_ctx.which(cmd)
    return str(path) if path else default

def which_cmd(repository_ctx, cmd, default = None):
    """Like `which`, but without a default, a missing program is an error."""
    return which(repository_ctx, cmd) or _fall_back("%s is not on $PATH" % cmd, default)

def execute(repository_ctx, command, environment = None, expect_failure = False, expect_empty_output = False):
    """Runs a program, and returns its output without surrounding space. The unexpected is an error."""
    result = repository_ctx.execute(command, environment = environment or {})
    output = result.stdout.strip()
    if bool(result.return_code) != expect_failure or bool(output) == expect_empty_output:
        auto_configure_fail("%s gave the exit code %d and the output %r, which was not expected:\n%s" %
                            (command, result.return_code, output, result.stderr))
    return output
