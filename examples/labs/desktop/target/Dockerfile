FROM @shell
ARG DEBIAN_FRONTEND=noninteractive
RUN apt-get update && apt-get install --yes --no-install-recommends busybox \
 && apt-get clean && rm -rf /var/lib/apt/lists/* \
 && mkdir -p /srv/www/backup \
 && echo '<h1>Nothing to see here</h1>' >/srv/www/index.html \
 && printf 'User-agent: *\nDisallow: /backup/flag.txt\n' >/srv/www/robots.txt
CMD ["busybox", "httpd", "-f", "-vv", "-h", "/srv/www"]
