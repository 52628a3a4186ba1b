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
        image: swirls-proxy
        imagePullPolicy: IfNotPresent
        restartPolicy: Always
        env:
        - name: SWIRLS_PROXY_ADMIN__LISTEN
          value: 0.0.0.0:9693
        - name: SWIRLS_PROXY_POLICY__DIR
          value: '["/etc/swirls-proxy-policy/platform","/etc/swirls-proxy-policy/team"]'
        - name: SWIRLS_PROXY_POLICY__STOP_FILE
          value: /etc/swirls-proxy-stop/reason
        - name: SWIRLS_PROXY_MOVE_POLICY__DIR_TO_ENV
          valueFrom:
            configMapKeyRef:
              name: swirls-proxy
              key: SWIRLS_PROXY_POLICY__DIR
              optional: true
        - name: SWIRLS_PROXY_REMOVE_POLICY__STOP_FILE
          valueFrom:
            configMapKeyRef:
              name: swirls-proxy
              key: SWIRLS_PROXY_POLICY__STOP_FILE
              optional: true
        ports:
        - name: swirls-admin
          containerPort: 9693
        startupProbe:
          exec:
            command:
            - /usr/local/bin/swirls-proxy
            - probe
            - startup
          periodSeconds: 1
          timeoutSeconds: 5
          failureThreshold: 60
        livenessProbe:
          exec:
            command:
            - /usr/local/bin/swirls-proxy
            - probe
            - live
          periodSeconds: 20
          timeoutSeconds: 5
        resources:
          limits:
            memory: 128Mi
          requests:
            cpu: 10m
            memory: 32Mi
        securityContext:
          runAsNonRoot: true
          runAsUser: 65532
          runAsGroup: 65532
          readOnlyRootFilesystem: true
          allowPrivilegeEscalation: false
          capabilities:
            drop:
            - ALL
          seccompProfile:
            type: RuntimeDefault
        terminationMessagePolicy: FallbackToLogsOnError
        volumeMounts:
        - mountPath: /var/run/secrets/swirls-proxy
          name: swirls-proxy-secret
          readOnly: true
        - mountPath: /etc/swirls-proxy-policy/platform
          name: swirls-proxy-platform-policy
          readOnly: true
        - mountPath: /etc/swirls-proxy-policy/team
          name: swirls-proxy-team-policy
          readOnly: true
        - mountPath: /etc/swirls-proxy-stop
          name: swirls-proxy-stop
          readOnly: true
        envFrom:
        - configMapRef:
            name: swirls-proxy-defaults
        - configMapRef:
            name: swirls-proxy
      volumes:
      - name: swirls-proxy-secret
        secret:
          optional: true
          secretName: swirls-proxy
      - configMap:
          name: swirls-proxy-policy
          optional: true
        name: swirls-proxy-platform-policy
      - configMap:
          name: swirls-proxy-team-policy
          optional: true
        name: swirls-proxy-team-policy
      - downwardAPI:
          items:
          - fieldRef:
              fieldPath: metadata.annotations['swirls-proxy/stop']
            path: reason
        name: swirls-proxy-stop
