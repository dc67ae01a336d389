# Runs in a sandbox that has Debian's kernel source. $1 is the config fragment, and the result is /vmlinux.
set -eu
mkdir /tmp/linux
cd /tmp/linux
tar --extract --strip-components=1 --file /usr/src/linux-source-*.tar.xz \
    --exclude='*/drivers/gpu/drm/amd/include' --exclude='*/arch/*/boot/dts' --exclude='*/tools/perf' \
    --exclude='*/tools/testing' --exclude='*/Documentation/devicetree'
printf '%s\n' "$1" >wanted
make KCONFIG_ALLCONFIG=wanted allnoconfig

# Kconfig drops an option whose needs are not met, and says nothing.
dropped=$(awk -F= '
    FILENAME == ".config" { has[$0] = 1; next }
    /^CONFIG_/ { last[$1] = $0 }
    /^# CONFIG_.* is not set/ { split($0, words, " "); delete last[words[2]] }
    END { for (name in last) if (last[name] !~ /=n$/ && !has[last[name]]) print last[name] }
' .config wanted)
if [ -n "$dropped" ]; then
    printf 'This kernel does not have these, or they need other options:\n%s\n' "$dropped" >&2
    exit 1
fi

export KBUILD_BUILD_USER=fumehood KBUILD_BUILD_HOST=fumehood
if grep -qx CONFIG_ARM64=y .config; then
    make --jobs="$(nproc)" Image
    cp arch/arm64/boot/Image /vmlinux
else
    make --jobs="$(nproc)" vmlinux
    strip -o /vmlinux vmlinux
fi
cd /
rm -rf /tmp/linux /usr/src/linux-*
