"""What every configuration of nginx here starts from."""

import getpass

from kit.credentials import Certificates

CIPHER = "TLS_AES_128_GCM_SHA256"


def nginx_config(http: str, has_master: bool = False) -> str:
    # With no master, so that memory and start-up count one process, as for the others.
    return f"""
        daemon off;
        {f"user {getpass.getuser()};" if has_master else "master_process off;"}
        pid nginx.pid;
        error_log stderr warn;
        events {{ worker_connections 8192; }}
        http {{
            access_log off;
            keepalive_requests 1000000000;
            keepalive_timeout 1h;
            client_max_body_size 0;
            client_body_temp_path temp;
            proxy_temp_path temp;
            fastcgi_temp_path temp;
            scgi_temp_path temp;
            uwsgi_temp_path temp;
            {http}
        }}
    """


def nginx_tls(certificates: Certificates) -> str:
    return f"""
        ssl_certificate {certificates.certificate};
        ssl_certificate_key {certificates.key};
        # One choice of each, so that no contender can agree on a cheaper one.
        ssl_protocols TLSv1.3;
        ssl_conf_command Ciphersuites {CIPHER};
        # But any usual curve, since refusing a client's first choice costs it a round trip.
        ssl_ecdh_curve X25519:prime256v1:secp384r1;
    """
