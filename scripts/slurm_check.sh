#!/usr/bin/env bash
# Runs mcdist under a real one-node Slurm, and across network namespaces, and compares digests.
#
#   sudo bash scripts/slurm_check.sh [PYTHON]
#
# PYTHON must have mcdist and dask-jobqueue; by default it is that of .venv. The script needs root
# on Debian or Ubuntu, installs Slurm if it is absent, and takes a few minutes. All that it
# starts is in private namespaces with no route out, and ends with it.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$(command -v "${1:-$root/.venv/bin/python}")

install_slurm() {
    command -v slurmctld slurmd munged sbatch ip | wc -l | grep -qx 5 && return
    # Debian starts a service as it installs it, on every interface, unless a policy forbids that.
    local policy=/usr/sbin/policy-rc.d
    if [[ ! -e $policy ]]; then
        printf '#!/bin/sh\nexit 101\n' >$policy && chmod +x $policy
        trap "rm -f $policy" EXIT
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        slurmctld slurmd slurm-client munge iproute2
}

if [[ -z ${SLURM_CHECK_INSIDE:-} ]]; then
    (install_slurm)
    SLURM_CHECK_INSIDE=1 exec unshare --net --mount --uts --pid --fork --kill-child --mount-proc \
        bash "$0" "$python"
fi

work=$(mktemp -d)
started=()
finish() {
    local status=$?
    if ((${#started[@]})); then
        # Their state is about to be deleted, and a worker that has lost its scheduler can hang.
        kill -KILL "${started[@]}" 2>/dev/null || true
        wait "${started[@]}" 2>/dev/null || true
    fi
    if ((status)); then echo "FAILED; the logs are in $work" >&2; else rm -rf "$work"; fi
}
trap finish EXIT
cd "$work"
cp "$root"/examples/{bridge.py,slurm_array.sbatch,slurm_cluster.py} .
PATH=$(dirname "$python"):$PATH

start() { # LOG COMMAND...
    "${@:2}" >"$1.log" 2>&1 &
    started+=($!)
}

await() { # SECONDS COMMAND...
    local deadline=$((SECONDS + $1))
    until "${@:2}" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || { echo "gave up waiting for: ${*:2}" >&2 && return 1; }
        sleep 0.5
    done
}

expect() { # WHAT FOUND EXPECTED
    [[ -n $2 && $2 == "$3" ]] || { echo "$1: got '$2', not '$3'" >&2 && return 1; }
    echo "ok: $1 (${2:0:16})"
}

field() { "$python" -c "import json, sys; print(json.load(sys.stdin)['$1'])"; }
digest_of() { "$python" -c "import mcdist; print(mcdist.load('$1').digest)"; }

start_slurm() {
    hostname localhost
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, getaddrinfo takes IPv4 to be absent
    mount -t tmpfs -o mode=755 tmpfs /run
    mkdir /run/munge state spool
    mungekey --create --keyfile "$work/munge.key"
    start munged munged --foreground --key-file "$work/munge.key" --seed-file "$work/munge.seed"
    export SLURM_CONF=$work/slurm.conf
    cat >slurm.conf <<CONF
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=5 RealMemory=16000
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
    await 20 munge --no-input
    start slurmctld slurmctld -D
    start slurmd slurmd -D
    await 60 bash -c 'sinfo --noheader --format=%T | grep -qx idle'
    sinfo --version
}

# Replicates that take time but no processor.
cat >slow.py <<'JOB'
import os
import time

import mcdist


def replicate(rng):
    time.sleep(float(os.environ.get("NAP", 0)))
    return rng.normal()


job = mcdist.IID(replicate, vectorized=False)
JOB

# 60 s of work in a job of one minute, submitted until it is done.
past_the_time_limit() {
    local statuses=() status=75
    while ((status == 75 && ${#statuses[@]} < 4)); do
        status=0
        NAP=0.1 sbatch --quiet --wait --time=1 --output=limit-%j.log \
            --wrap "exec mcdist run slow.py -n 600 --seed 1 --store runs/slow" || status=$?
        statuses+=($status)
    done
    grep -h "ended early" limit-*.log
    expect "exit statuses of a job with too little time" "${statuses[*]}" "75 0"
    expect "digest after resubmitting" "$(digest_of runs/slow)" "$slow"
}

both_examples() {
    local bridge
    bridge=$(mcdist run bridge.py -n 1e8 --seed 1 --workers 1 --no-progress --json | field digest)
    N=1e8 sbatch --quiet --wait slurm_array.sbatch
    mcdist status runs/bridge
    mcdist check runs/bridge
    expect "digest of the job array" "$(digest_of runs/bridge)" "$bridge"
    "$python" slurm_cluster.py lo 1e8 >cluster.log 2>&1
    mcdist check runs/bridge-dask
    expect "digest of SLURMCluster" "$(digest_of runs/bridge-dask)" "$bridge"
}

# Three tasks of one step share a run, without a seed. Without a shard, each says that it repeats.
under_srun() {
    srun --quiet --ntasks=3 mcdist run slow.py -n 600 --shard auto --store runs/srun >srun.log 2>&1
    expect "shards of srun" "$(grep -c '^shard [012]/3 has done' srun.log)" 3
    local seed
    seed=$(mcdist status runs/srun --json | field seed)
    expect "digest of srun's tasks" "$(digest_of runs/srun)" \
        "$(mcdist run slow.py -n 600 --seed "$seed" --workers 1 --json | field digest)"
    # The job's own script runs once, however many tasks the job has.
    sbatch --quiet --wait --ntasks=2 --output=repeats.log \
        --wrap "mcdist run slow.py -n 10 --seed 1 && srun mcdist run slow.py -n 10 --seed 1"
    expect "warnings of repeated work" "$(grep -c 'repeat each other' repeats.log)" 2
}

# A scheduler here, and two workers in namespaces of their own, of which one loses its link.
across_namespaces() {
    ip link add hub type bridge
    ip address add 10.99.0.1/24 dev hub
    ip link set hub up
    DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL=15s start scheduler dask scheduler --host 10.99.0.1 \
        --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file scheduler.json
    for i in 2 3; do
        ip netns add node$i
        ip link add link$i type veth peer name eth0 netns node$i
        ip link set link$i master hub up
        ip -n node$i address add 10.99.0.$i/24 dev eth0
        ip -n node$i link set eth0 up
        ip -n node$i link set lo up
        NAP=0.05 start worker$i ip netns exec node$i dask worker --scheduler-file scheduler.json \
            --host 10.99.0.$i --nthreads 1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0
    done
    for i in 2 3; do await 120 grep -q "Registered to" worker$i.log; done
    timeout 300 mcdist run slow.py -n 600 --seed 1 --client scheduler.json --store runs/cut \
        --save-every 1 --json >cut.json 2>cut.log &
    local run=$!
    await 120 bash -c '(($(ls runs/cut/parts | wc -l) >= 4))'
    ip link set link3 down
    wait $run
    expect "the scheduler gave up the worker" \
        "$(grep -c 'failed to heartbeat.*10\.99\.0\.3' scheduler.log)" 1
    expect "digest with a worker cut off" "$(field digest <cut.json)" "$slow"
}

start_slurm
slow=$(mcdist run slow.py -n 600 --seed 1 --workers 1 --json | field digest)
past_the_time_limit &
limited=$!
both_examples
under_srun
across_namespaces
wait $limited
echo "All digests agree."
