# The nightly refresh of the cube that job.yaml made, with the same image, bucket and secret.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dpipe-refresh
spec:
  schedule: "17 3 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 5  # the later tries outlast the lease of a pod that died
      template:
        spec:
          restartPolicy: Never
          securityContext: { runAsNonRoot: true, runAsUser: 1000 }
          containers:
            - name: refresh
              image: dpipe:latest
              # Status 3 is routine here: winds arrive some days after the orbits.
              args:
                - sh
                - -c
                - >-
                  dpipe refresh s3://results/global/cube.zarr --config=/etc/dpipe/global.toml
                  --out=s3://results/global --workers=2 || [ $? -eq 3 ]
              envFrom: [{ secretRef: { name: dpipe } }]
              resources: { requests: { cpu: "2", memory: 12Gi }, limits: { memory: 12Gi } }
