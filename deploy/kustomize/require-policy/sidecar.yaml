# Written by deploy/generate.py from helm/swirls-proxy. Don't edit.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    spec:
      volumes:
      - name: swirls-proxy-platform-policy
        configMap:
          optional: false
