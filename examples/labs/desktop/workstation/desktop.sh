# VNC has no password here: only the lab's own containers and its owner's links reach it.
rm -f /tmp/.X0-lock /tmp/.X11-unix/X0
Xtightvnc :0 -geometry 1024x640 -depth 24 -rfbport 5900 -alwaysshared -desktop lab -fp /usr/share/fonts/X11/misc &
until [ -S /tmp/.X11-unix/X0 ]; do sleep 0.2; done
LANG=C twm -f /etc/twmrc &
echo "Somewhere on http://target/ there is a flag." >README
while :; do
    xterm -geometry 106x36+24+16 -fn 9x15 -bg '#0b0f14' -fg '#e4e9f0' -title workstation -e sh -c 'cat README; exec bash'
done
