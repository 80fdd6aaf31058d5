#!/bin/bash
# laptop.sh CAMPAIGN.toml OUTPUT.h5 [options of ensemble run]
# Runs on this machine, on all its cores if the run proves long. Run it again to resume.
exec ensemble run "${1:?give a campaign}" --output "${2:?give an output}" --resume "${@:3}"
