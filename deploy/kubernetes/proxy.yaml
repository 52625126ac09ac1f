apiVersion: v1
kind: Service
metadata:
  name: exeat
spec:
  # Agents have no DNS, so the address is fixed. Choose a free one in your cluster's service range.
  clusterIP: 10.96.0.80
  selector: {app.kubernetes.io/component: proxy}
  ports:
    - {name: proxy, port: 8080, targetPort: proxy}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: exeat
spec:
  # More replicas need --store postgresql://... and the same keys on each.
  replicas: 1
  serviceName: exeat
  selector:
    matchLabels: {app.kubernetes.io/component: proxy}
  template:
    metadata:
      labels: {app.kubernetes.io/name: exeat, app.kubernetes.io/component: proxy}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Calls get 30 s to finish (--drain), and then their records are written and signed.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: exeat
          image: exeat
          # The NetworkPolicy admits only agents. To tell them apart, use --agents instead.
          args:
            - serve
            - --listen=0.0.0.0:8080
            - --admin=0.0.0.0:9090
            - --policy=/etc/exeat/policy/exeat.yaml
            - --allow-anonymous
          env:
            - {name: EXEAT_STATE, value: /var/lib/exeat/state}
          ports:
            - {name: proxy, containerPort: 8080}
            - {name: admin, containerPort: 9090}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/exeat}
            - {name: policy, mountPath: /etc/exeat/policy, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: policy, configMap: {name: exeat-policy}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
