#!/bin/bash
# Runs a case under Slurm, and submits itself again until the run is finished:
#
#     sbatch slurm.sh
#
# Adapt the lines marked ADAPT. Put sbatch's options here, since a resubmission reads only this file.

#SBATCH --job-name=pbp
#SBATCH --ntasks=64             # ADAPT: ranks
#SBATCH --time=04:00:00         # ADAPT: the time limit, well above the warning; add --account, --partition
#SBATCH --signal=B:USR1@300     # ADAPT: seconds before the limit, for three steps and a checkpoint
#SBATCH --cpus-per-task=1

case="mach2000"                 # ADAPT: a case file, or the name of a shipped case
output="out/mach2000"           # ADAPT: on a file system that all nodes share
options=()                      # ADAPT: such as (--set 'mesh.cells=[3840,1920]')
launcher=(srun --mpi=pmi2)      # ADAPT: pmi2 for MPICH, pmix for Open MPI; or (mpirun)

# Signals reach pbp through a file: a launcher may die of one, or lose it while the ranks start.
export PBP_SIGNAL_FILE="$output/.signals-$SLURM_JOB_ID"
pass_on() { signalled=yes; mkdir -p "$output" && echo "$1" >>"$PBP_SIGNAL_FILE"; }
rm -f "$PBP_SIGNAL_FILE"
trap 'rm -f "$PBP_SIGNAL_FILE"' EXIT
trap 'pass_on SIGUSR1' USR1
trap 'cancelled=yes; pass_on SIGTERM' TERM
cancelled=no

source "$HOME/pbp-venv/bin/activate" || exit 2  # ADAPT: modules and the Python environment

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# One rank compiles the kernels into ~/.cache/pbp; the others, and later jobs, load them.
# export PBP_CACHE_DIR=...      # ADAPT: a shared folder, if the nodes cannot write to that one

(
    trap '' USR1 TERM  # for a launcher that is a script, such as Intel's mpirun
    exec "${launcher[@]}" python -m pbp "$case" --output "$output" --restart "${options[@]}"
) &
job=$!
signalled=yes
while [[ $signalled == yes ]]; do
    signalled=no
    wait "$job"
    status=$?
done
trap '' USR1

# Only a run that stopped for lack of time goes on: not one that failed or was cancelled.
if [[ $status == 0 && $cancelled == no ]] &&
    grep -Eq '"reason": "(SIGUSR1|max_wall_seconds)"' "$output/summary.json"; then
    sbatch --dependency="afterany:$SLURM_JOB_ID" "$0" || status=$?
fi
exit "$status"
