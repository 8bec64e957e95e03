"""Checks out one revision with the `git` program.

Rulesets also call the single steps. Their `git_repo` is a struct of `directory`, `remote`, `fetch_ref`,
`reset_ref` and `shallow`, an option for `git fetch` or empty.
"""

load("//tools/build_defs/repo/private:release.bzl", "release_is_at_least")

_TIMEOUT_SECONDS = 3600

# Git sets these for hooks. They would lead it to the user's own clone, or bring the settings of an outer `git -c`.
_ENVIRONMENT = {
    "GIT_" + name: None
    for name in [
        "ALTERNATE_OBJECT_DIRECTORIES",
        "COMMON_DIR",
        "CONFIG",
        "DIR",
        "GRAFT_FILE",
        "IMPLICIT_WORK_TREE",
        "INDEX_FILE",
        "INTERNAL_SUPER_PREFIX",
        "NAMESPACE",
        "NO_REPLACE_OBJECTS",
        "OBJECT_DIRECTORY",
        "PREFIX",
        "REPLACE_REF_BASE",
        "SHALLOW_FILE",
        "WORK_TREE",
    ] + (["CONFIG_COUNT", "CONFIG_PARAMETERS"] if release_is_at_least(8) else [])
}

_SETTINGS = [
    # A tree that is shared must not depend on one user's taste in line ends.
    "core.autocrlf=false",
    "core.eol=lf",
    # Nothing may go on working in the background.
    "core.fsmonitor=false",
    "gc.auto=0",
    "maintenance.auto=false",
]

def _without_login(text, remote):
    _, _, rest = remote.partition("://")
    login = rest.partition("/")[0].rpartition("@")[0]
    return text.replace(login + "@", "") if login else text

def _try_git(ctx, git_repo, *arguments):
    settings = [word for setting in _SETTINGS for word in ("-c", setting)]
    return ctx.execute(
        ["git"] + settings + list(arguments),
        timeout = _TIMEOUT_SECONDS,
        environment = _ENVIRONMENT,
        working_directory = str(git_repo.directory),
    )

def _git(ctx, git_repo, *arguments):
    result = _try_git(ctx, git_repo, *arguments)
    if result.return_code:
        message = "`git %s` failed for %s:\n%s" % (" ".join(arguments), git_repo.remote, result.stderr)
        fail(_without_login(message, git_repo.remote))
    return result.stdout

def init(ctx, git_repo):
    """Creates an empty clone."""
    is_sha256 = len(git_repo.reset_ref) == 64 and git_repo.reset_ref.isalnum()
    _git(ctx, git_repo, "init", "--quiet", *(["--object-format=sha256"] if is_sha256 else []))

def add_origin(ctx, git_repo, remote):
    """Names the remote, which submodules with relative URLs need."""
    _git(ctx, git_repo, "remote", "add", "--", "origin", remote)

def fetch(ctx, git_repo):
    """Fetches as little history as the server allows."""
    command = ["fetch"] + (["--filter=blob:none"] if getattr(git_repo, "sparse_patterns", None) else [])
    wanted = ["--", "origin", git_repo.fetch_ref]
    if git_repo.shallow and not _try_git(ctx, git_repo, *(command + [git_repo.shallow] + wanted)).return_code:
        return
    if not getattr(ctx.attr, "commit", None):
        _git(ctx, git_repo, *(command + wanted))
    elif _try_git(ctx, git_repo, *(command + wanted)).return_code:
        # The server serves no commit by its hash, or the hash is abbreviated.
        ctx.report_progress("fetching all branches and tags")
        _git(ctx, git_repo, "fetch", "origin", "refs/heads/*:refs/remotes/origin/*", "refs/tags/*:refs/tags/*")

def reset(ctx, git_repo):
    """Checks out the revision."""
    if git_repo.reset_ref.startswith("-"):
        fail("%r is not a git revision" % git_repo.reset_ref)
    _git(ctx, git_repo, "reset", "--quiet", "--hard", git_repo.reset_ref, "--")

def clean(ctx, git_repo):
    """Removes all that git does not track."""
    _git(ctx, git_repo, "clean", "-xdf")

def update_submodules(ctx, git_repo, recursive = False):
    """Checks out the submodules. One that cannot be had is an error."""
    command = ["-c", "protocol.file.allow=always", "submodule", "update", "--init", "--checkout", "--force"]
    _git(ctx, git_repo, *(command + (["--recursive"] if recursive else [])))

def _refs(attrs):
    """Returns what to fetch, and the name that it then has in the clone."""
    if attrs.commit:
        return attrs.commit, attrs.commit
    if attrs.shallow_since and (attrs.tag or attrs.branch):
        fail("shallow_since goes only with commit; a tag or a branch is always fetched without history")
    source = "refs/tags/" + attrs.tag if attrs.tag else attrs.branch or "HEAD"
    local = source if attrs.tag else "refs/remotes/origin/" + source
    return "%s:%s" % (source, local), local

def _sparse_patterns(ctx):
    patterns = getattr(ctx.attr, "sparse_checkout_patterns", None)
    file = getattr(ctx.attr, "sparse_checkout_file", None)
    if patterns and file:
        fail("give only one of sparse_checkout_patterns and sparse_checkout_file")
    return ctx.read(file) if file else "\n".join(patterns or [])

def git_repo(ctx, directory):
    """Checks out into `directory` what the attributes of a rule like `git_repository` ask for.

    Returns a struct of the `commit` that it got, and its date as `shallow_since`.
    """
    fetch_ref, reset_ref = _refs(ctx.attr)
    repo = struct(
        directory = ctx.path(directory),
        remote = str(ctx.attr.remote),
        fetch_ref = fetch_ref,
        reset_ref = reset_ref,
        shallow = "--shallow-since=" + ctx.attr.shallow_since if ctx.attr.shallow_since else "--depth=1",
        sparse_patterns = _sparse_patterns(ctx),
    )
    status = _without_login("cloning %s of %s" % (reset_ref, repo.remote), repo.remote)
    ctx.report_progress(status)
    if getattr(ctx.attr, "verbose", False):
        print(status)  # buildifier: disable=print

    ctx.delete(repo.directory)
    init(ctx, repo)
    add_origin(ctx, repo, repo.remote)
    if repo.sparse_patterns:
        _git(ctx, repo, "config", "core.sparseCheckout", "true")
        ctx.file(repo.directory.get_child(".git/info/sparse-checkout"), repo.sparse_patterns, executable = False)
    fetch(ctx, repo)
    reset(ctx, repo)
    recursive = getattr(ctx.attr, "recursive_init_submodules", False)
    if recursive or getattr(ctx.attr, "init_submodules", False):
        ctx.report_progress("fetching submodules")
        update_submodules(ctx, repo, recursive)

    head = _git(ctx, repo, "log", "-1", "--no-show-signature", "--date=raw", "--pretty=format:%H %cd")
    commit, _, date = head.partition(" ")
    return struct(commit = commit, shallow_since = date)
