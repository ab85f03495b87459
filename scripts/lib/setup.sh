# shellcheck shell=bash
# Prepares a machine for scripts/demo, scripts/test and .ci/run. Each step first looks for what it
# would install, so a prepared machine needs neither the network nor a password for it.

# Debian leaves the directories of mkfs and losetup off an ordinary user's PATH.
PATH="$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin:/usr/sbin:/sbin"

fail() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

# have NEED: a need is the name of a program, or an absolute path or pattern of a file.
have() {
    if [[ $1 == /* ]]; then compgen -G "$1" >/dev/null; else command -v "$1" >/dev/null; fi
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

can_be_root() { ((EUID == 0)) || have sudo; }

# Stops unless the machine has what no package provides: Linux, Rust and the FUSE device.
check_machine() {
    [[ $(uname -s) == Linux ]] || fail "ebbfs runs on Linux only"
    have cargo || fail "cargo is missing; install Rust from https://rustup.rs and run this again"
    if [[ ! -c /dev/fuse ]] && can_be_root && have modprobe; then as_root modprobe fuse || true; fi
    [[ -c /dev/fuse ]] || fail "/dev/fuse is absent; run 'modprobe fuse' as root, or start the" \
        "container with --device /dev/fuse --cap-add SYS_ADMIN"
}

# install_unstarted PACKAGE...: as root, installs packages without starting their servers. A policy
# that the machine has already is left to decide that.
install_unstarted() {
    if [[ ! -e /usr/sbin/policy-rc.d ]]; then
        trap 'rm -f /usr/sbin/policy-rc.d' EXIT
        printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
        chmod 755 /usr/sbin/policy-rc.d
    fi
    # A machine that has just started often runs apt by itself, so wait for its lock.
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=300 "$@"
}

# install_packages NEED:PACKAGE...: installs the Debian package of each need that is not met.
install_packages() {
    local pair needs=() packages=() command
    for pair; do
        have "${pair%:*}" || needs+=("${pair%:*}") packages+=("${pair##*:}")
    done
    ((${#needs[@]} > 0)) || return 0
    have apt-get || fail "this machine lacks ${needs[*]}; install them with its package manager" \
        "and run this again. On Debian the packages are called ${packages[*]}"
    command="apt-get update && apt-get install ${packages[*]}"
    can_be_root || fail "this machine lacks ${needs[*]}, and sudo; as root, run: $command"

    echo "Installing ${packages[*]} with apt." >&2
    # One unreachable source fails the update, although the others may hold every package.
    as_root apt-get update -qq >&2 || true
    as_root bash -c "$(declare -f install_unstarted)"'; install_unstarted "$@"' - "${packages[@]}" >&2 ||
        fail "apt could not install the packages; correct what it reports, or as root run: $command"
}

# has_crate NAME@VERSION: whether that version of the program is on the PATH.
has_crate() { [[ $("${1%@*}" --version 2>/dev/null) == "${1/@/ }" ]]; }

# install_crate DIRECTORY NAME@VERSION: builds the program into DIRECTORY/bin, unless it is on the
# PATH. The test suites wait on the filesystem, so optimising them would only cost time.
install_crate() {
    has_crate "$2" && return
    echo "Building $2 into $1." >&2
    CARGO_PROFILE_DEV_DEBUG=false cargo install --locked --debug --force \
        --root "$1" --target-dir "$1/build" "$2" ||
        fail "cargo could not build $2; correct what it reports, and run this again"
    hash -r
}
