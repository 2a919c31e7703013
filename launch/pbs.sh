#!/bin/bash
# Runs a case under PBS Professional or OpenPBS, and submits itself again until it is finished:
#
#     qsub pbs.sh
#
# Adapt the lines marked ADAPT. Put qsub's options here, since a resubmission reads only this file.
# This script has not been run under a real PBS.

#PBS -N pbp
#PBS -j oe
# ADAPT: nodes, and ranks on each; add -A and -q for the account and the queue
#PBS -l select=2:ncpus=32:mpiprocs=32:ompthreads=1
# ADAPT: the time limit, together with `seconds` below
#PBS -l walltime=04:00:00

cd "$PBS_O_WORKDIR" || exit 2

seconds=$((4 * 3600 - 300))     # ADAPT: the time limit, less enough for start-up and a checkpoint
script="pbs.sh"                 # ADAPT: this file, as seen from where qsub is called
case="mach2000"                 # ADAPT: a case file, or the name of a shipped case
output="out/mach2000"           # ADAPT: on a file system that all nodes share
options=()                      # ADAPT: such as (--set 'mesh.cells=[3840,1920]')
launcher=(mpirun -n "$(wc -l <"$PBS_NODEFILE")")  # ADAPT: the site's way to start ranks

# Signals reach pbp through a file: a launcher may die of one, or lose it while the ranks start.
export PBP_SIGNAL_FILE="$output/.signals-$PBS_JOBID"
pass_on() { signalled=yes; mkdir -p "$output" && echo "$1" >>"$PBP_SIGNAL_FILE"; }
rm -f "$PBP_SIGNAL_FILE"
trap 'rm -f "$PBP_SIGNAL_FILE"' EXIT
trap 'pass_on SIGUSR1' USR1
trap 'cancelled=yes; pass_on SIGTERM' TERM
cancelled=no

source "$HOME/pbp-venv/bin/activate" || exit 2    # ADAPT: modules and the Python environment

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# One rank compiles the kernels into ~/.cache/pbp; the others, and later jobs, load them.
# export PBP_CACHE_DIR=...      # ADAPT: a shared folder, if the nodes cannot write to that one

# PBS gives no early warning of the limit, so pbp watches the clock itself.
(
    trap '' USR1 TERM  # for a launcher that is a script, such as Intel's mpirun
    exec "${launcher[@]}" python -m pbp "$case" --output "$output" --restart \
        --set "time.max_wall_seconds=$seconds" "${options[@]}"
) &
job=$!
signalled=yes
while [[ $signalled == yes ]]; do
    signalled=no
    wait "$job"
    status=$?
done

# Only a run that stopped for lack of time goes on: not one that failed or was cancelled.
if [[ $status == 0 && $cancelled == no ]] &&
    grep -q '"reason": "max_wall_seconds"' "$output/summary.json"; then
    qsub "$script" || status=$?
fi
exit "$status"
