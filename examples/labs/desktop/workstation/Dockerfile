FROM @shell
ARG DEBIAN_FRONTEND=noninteractive
# The VNC server is only unpacked: installing it would bring 250 MB of 3D drivers that it never uses.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends xterm xfonts-base twm libjpeg62-turbo passwd \
 && apt-get download tightvncserver && dpkg --extract tightvncserver_*.deb / && rm tightvncserver_*.deb \
 && apt-get clean && rm -rf /var/lib/apt/lists/* \
 && useradd --create-home --shell /bin/bash learner
COPY desktop.sh /usr/local/bin/
COPY twmrc /etc/
USER learner
WORKDIR /home/learner
ENV DISPLAY=:0 HOME=/home/learner
CMD ["sh", "/usr/local/bin/desktop.sh"]
