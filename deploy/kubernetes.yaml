# Prefect, `stacfuse serve` and a Dask cluster, publishing to your bucket. Nothing is exposed outside the cluster.
# Push the image to your registry and name it below, then:
#   kubectl create secret generic stacfuse-storage --from-env-file=storage.env   (AWS_ACCESS_KEY_ID=..., one a line)
#   kubectl create configmap stacfuse-jobs --from-file=jobs/
#   kubectl apply -f kubernetes.yaml
apiVersion: v1
kind: PersistentVolumeClaim
metadata: { name: prefect }
spec:
  accessModes: [ReadWriteOnce]
  resources: { requests: { storage: 5Gi } }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: prefect }
spec:
  strategy: { type: Recreate }
  selector: { matchLabels: { app: prefect } }
  template:
    metadata: { labels: { app: prefect } }
    spec:
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, fsGroup: 10001 }
      containers:
        - name: prefect
          image: stacfuse:0.4.0
          command: [prefect, server, start, --host, 0.0.0.0]
          env:
            - { name: PREFECT_HOME, value: /state }
            - { name: PREFECT_UI_API_URL, value: /api }
          readinessProbe: { httpGet: { path: /api/health, port: 4200 } }
          volumeMounts: [{ name: state, mountPath: /state }]
      volumes: [{ name: state, persistentVolumeClaim: { claimName: prefect } }]
---
apiVersion: v1
kind: Service
metadata: { name: prefect }
spec:
  selector: { app: prefect }
  ports: [{ port: 4200 }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: stacfuse }
spec:
  strategy: { type: Recreate }
  selector: { matchLabels: { app: stacfuse } }
  template:
    metadata: { labels: { app: stacfuse } }
    spec:
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true }
      containers:
        - name: serve
          image: stacfuse:0.4.0
          command: [sh, -c, exec stacfuse serve /jobs/*.yaml]
          env: [{ name: PREFECT_API_URL, value: "http://prefect:4200/api" }]
          envFrom: [{ secretRef: { name: stacfuse-storage } }]
          resources: { requests: { cpu: "1", memory: 3Gi }, limits: { cpu: "1" } }
          volumeMounts: [{ name: jobs, mountPath: /jobs }]
      volumes: [{ name: jobs, configMap: { name: stacfuse-jobs } }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: dask-scheduler }
spec:
  selector: { matchLabels: { app: dask-scheduler } }
  template:
    metadata: { labels: { app: dask-scheduler } }
    spec:
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true }
      containers:
        - name: scheduler
          image: stacfuse:0.4.0
          command: [dask, scheduler, --no-dashboard]
          readinessProbe: { tcpSocket: { port: 8786 } }
---
apiVersion: v1
kind: Service
metadata: { name: dask-scheduler }
spec:
  selector: { app: dask-scheduler }
  ports: [{ port: 8786 }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: dask-worker }
spec:
  replicas: 4
  selector: { matchLabels: { app: dask-worker } }
  template:
    metadata: { labels: { app: dask-worker } }
    spec:
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true }
      containers:
        - name: worker
          image: stacfuse:0.4.0
          command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads, "1", --no-dashboard]
          envFrom: [{ secretRef: { name: stacfuse-storage } }]
          resources: { requests: { cpu: "1", memory: 3Gi }, limits: { memory: 3Gi } }
