# Precompiles bits/stdc++.h for the flags in $1. g++ looks for it beside the header, and ignores it under other flags.
set -eu
for header in /usr/include/*/c++/*/bits/stdc++.h; do
    g++ $1 -x c++-header "$header" -o "$header.gch"
done
