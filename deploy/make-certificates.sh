#!/bin/sh
# usage: make-certificates.sh DIR
# Makes a private authority in DIR, and a key and certificate each for scheduler, worker and client.
# Whoever holds one of the keys can run any code on the cluster.
set -eu
umask 077
directory=${1:?usage: make-certificates.sh DIR}
mkdir -p "$directory"
cd "$directory"
if [ -e ca.pem ]; then
    echo "$directory already holds certificates; remove them, or name another directory" >&2
    exit 2
fi

certify() {
    name=$1
    shift
    said=$(openssl req -x509 -config /dev/null -nodes -days 365 -subj "/CN=daskrecon $name" \
        -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout "$name.key" -out "$name.pem" \
        -addext subjectKeyIdentifier=hash "$@" 2>&1) || {
        echo "$said" >&2
        exit 1
    }
}

certify ca -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
for role in scheduler worker client; do
    certify "$role" -CA ca.pem -CAkey ca.key -addext authorityKeyIdentifier=keyid \
        -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=serverAuth,clientAuth
done
# With its key gone, the authority can admit nobody else.
rm ca.key
