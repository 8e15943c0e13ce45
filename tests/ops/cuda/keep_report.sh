#!/bin/sh
# Runs an nvcc command that ends in "-o OBJECT", and keeps ptxas's report in OBJECT.report.
for object; do :; done
"$@" --resource-usage >"$object.report" 2>&1
status=$?
grep -v -e '^ptxas info' -e 'bytes stack frame' "$object.report" >&2
exit $status
