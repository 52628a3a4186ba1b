# Written by deploy/generate.py from helm/swirls-proxy. Don't edit.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: any
spec:
  jobTemplate:
    spec:
      template:
        spec:
          volumes:
          - name: swirls-proxy-platform-policy
            configMap:
              optional: false
