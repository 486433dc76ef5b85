#!/bin/bash
# Runs a command that signals its whole process group when it fails, as mmdebstrap does.
#
# In a group of its own the command hears no Ctrl-C. So it is stopped when standard input ends,
# which the caller holds open for as long as it lives.
#
# usage: setsid --wait bash isolate.sh COMMAND...

# Outlast the command's SIGHUP, to pass on its status.
trap : HUP
{
    read -r
    kill -TERM 0
} <&0 &>/dev/null &
watcher=$!

"$@" </dev/null
status=$?
kill "$watcher" 2>/dev/null
exit "$status"
