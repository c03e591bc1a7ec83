#!/usr/bin/env bash
# Runs the demo and a scan on three hosts that share a cold cache and have no common locks. Each
# must give the result of one host, and compile each thing once.
#
#   sudo scripts/check_hosts.sh                     both cases, with each kind of lock
#   sudo scripts/check_hosts.sh upscale scan.yaml   one command of your own
#
# The hosts are network namespaces on a bridge, with their own names and shared memory, so MPI talks
# TCP between them. The machine's own network is not touched. Needs root, iproute2 and MPICH.
#
#   VENV      the environment, by default .venv
#   LOCKS     flock's answers: 0 grants every lock, as another node's kernel would; others are errors
#   NETWORK   the variables that choose MPI's network; empty for its default, UCX, which hangs here
#   LIMIT     seconds after which a run counts as hung
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
bin=${VENV:-$root/.venv}/bin
read -ra locks <<<"${LOCKS:-0 37 524}"
read -ra network <<<"${NETWORK-MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp}"
limit=${LIMIT:-600}
hosts=(login node1 node2 node3) # the first has the bridge and the launcher
placement=node1:2,node2:1,node3:1
ranks=4

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

[[ $EUID == 0 ]] || fail "only root can make network namespaces"
work=$(mktemp -d)
export CLUSTER=msfem-$$ CLUSTER_FILES=$work
export MPIR_CVAR_ENABLE_HEAVY_YIELD=1 # there may be fewer cores than ranks

clean_up() {
    for host in "${hosts[@]}"; do
        ip netns pids "$CLUSTER-$host" 2>/dev/null | xargs -r kill -KILL 2>/dev/null || true
        ip netns delete "$CLUSTER-$host" 2>/dev/null || true
    done
    rm -rf "$work"
}
trap clean_up EXIT

make_hosts() {
    local login=$CLUSTER-login index host device
    echo "127.0.0.1 localhost" >"$work/hosts"
    for index in "${!hosts[@]}"; do
        host=${hosts[index]}
        ip netns add "$CLUSTER-$host"
        if [[ $host == login ]]; then
            device=bridge0
            ip -n "$login" link add "$device" type bridge
        else
            device=eth0
            ip -n "$login" link add "$host" type veth peer name "$device" netns "$CLUSTER-$host"
            ip -n "$login" link set "$host" master bridge0 up
        fi
        ip -n "$CLUSTER-$host" address add "10.77.0.$((index + 1))/24" dev "$device"
        ip -n "$CLUSTER-$host" link set "$device" up
        ip -n "$CLUSTER-$host" link set lo up
        echo "10.77.0.$((index + 1)) $host" >>"$work/hosts"
    done
}

make_tools() {
    # In place of rsh: `on HOST WORDS...` gives the words to a shell there.
    cat >"$work/on" <<'EOF'
#!/bin/sh
host=$1
shift
exec ip netns exec "$CLUSTER-$host" unshare --uts --ipc --mount bash -ec "
    hostname $host
    mount --bind '$CLUSTER_FILES/hosts' /etc/hosts
    mount -t tmpfs none /dev/shm
    exec $*"
EOF
    # The compiler, with a note of each library that it links.
    cat >"$work/cc" <<EOF
#!/bin/sh
for word; do case \$word in *.so) basename "\$word" >>"$work/compiled" ;; esac; done
exec "$(PATH=$bin:$PATH command -v cc)" "\$@"
EOF
    chmod +x "$work/on" "$work/cc"
    "$work/cc" -shared -fPIC -o "$work/locks.so" -x c - <<'EOF'
#include <errno.h>
#include <stdlib.h>
int flock(int file, int operation) { return (errno = atoi(getenv("LOCK_ANSWER"))) ? -1 : 0; }
EOF
}

on_three_hosts() {
    timeout -k 5 "$limit" "$work/on" login "$(printf '%q ' env "${network[@]}" "$bin/mpirun" \
        -launcher rsh -launcher-exec "$work/on" -hosts "$placement" -n "$ranks" "$@")" </dev/null
}

require_three_nodes() {
    on_three_hosts "$bin/python" -c '
from mpi4py import MPI
world = MPI.COMM_WORLD
nodes = world.allreduce(world.Split_type(MPI.COMM_TYPE_SHARED).rank == 0)
assert nodes == 3, f"MPI sees {nodes} nodes"' || fail "MPI does not work across the hosts"
    echo "ok: MPI sees three nodes, with ${network[*]:-its default network}"
}

same_results() {
    "$bin/python" - "$@" <<'EOF'
import json, math, sys

def figures(folder):
    with open(f"{folder}/summary.json") as file:
        summary = json.load(file)
    found = {key: summary[key] for key in ("energy_norm", "error_bound") if summary.get(key)}
    for name, entry in (summary.get("effective") or {}).items():
        found |= {f"{name} {end}": entry[end] for end in ("lower", "upper")}
    return summary["guarantee"], found

(label, ours), (other_label, theirs) = map(figures, sys.argv[1:])
assert ours and (label, ours.keys()) == (other_label, theirs.keys())
for key, value in ours.items():
    assert math.isclose(value, theirs[key], rel_tol=1e-8), (key, value, theirs[key])
EOF
}

check() {
    local answer twice what
    rm -rf "$work/one"
    timeout -k 5 "$limit" "$bin/mpirun" -n "$ranks" env XDG_CACHE_HOME="$work/warm" \
        "$bin/msfem" "$@" -q -o "$work/one" </dev/null || fail "$* on one host"
    for answer in "${locks[@]}"; do
        what="$* on three hosts, where flock answers $answer"
        rm -rf "$work/cold" "$work/three"
        : >"$work/compiled"
        on_three_hosts env XDG_CACHE_HOME="$work/cold" CC="$work/cc" LD_PRELOAD="$work/locks.so" \
            LOCK_ANSWER="$answer" "$bin/msfem" "$@" -q -o "$work/three" || fail "$what"
        same_results "$work/one" "$work/three" || fail "$what: another result"
        twice=$(sort "$work/compiled" | uniq -d)
        [[ -s $work/compiled && -z $twice ]] || fail "$what: not compiled once: $twice"
        echo "ok: $what: the result of one host, $(wc -l <"$work/compiled") compiled once each"
    done
}

make_hosts
make_tools
require_three_nodes
if (($#)); then
    check "$@"
else
    check run "$root/configs/demo.yaml"
    check upscale "$root/configs/porous.yaml"
fi
