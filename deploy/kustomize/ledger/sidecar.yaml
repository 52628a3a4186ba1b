# Written by deploy/generate.py from helm/swirls-proxy. Don't edit.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    spec:
      initContainers:
      - name: swirls-proxy
        env:
        - name: SWIRLS_PROXY_LEDGER__KEY_FILE
          value: /var/run/secrets/swirls-proxy-ledger-key/key
        - name: SWIRLS_PROXY_LEDGER__PASSWORD_FILE
          value: /var/run/secrets/swirls-proxy-ledger-password/password
        volumeMounts:
        - mountPath: /var/run/secrets/swirls-proxy-ledger-key
          name: swirls-proxy-ledger-key
          readOnly: true
        - mountPath: /var/run/secrets/swirls-proxy-ledger-password
          name: swirls-proxy-ledger-password
          readOnly: true
      volumes:
      - name: swirls-proxy-ledger-key
        secret:
          secretName: swirls-proxy-ledger
      - name: swirls-proxy-ledger-password
        secret:
          secretName: swirls-proxy-ledger
